import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from venom_fleet.model.network.kernel.fused import FusedBackend
from venom_fleet.model.network.torch_network import Network
from venom_fleet.model.network.weights import VENOM, Weights
from venom_fleet.model.recipe import TrainingRecipe
from venom_fleet.model.training.trainer import loss_for

NLL = loss_for(TrainingRecipe())


def example(window, pulses=6, seed=0):
    """Weights far enough from their first values that every layer matters, and pulses for them."""
    rng = np.random.default_rng(seed)
    flat = Weights.initial(VENOM, rng).flat + rng.normal(0, 0.15, VENOM.parameters).astype(np.float32)
    shape = np.exp(-np.arange(window) / (1 + window / 5))[:, None] * [1, 0.4]
    windows = rng.uniform(0.3, 1.5, (pulses, 1, 1)) * shape + rng.normal(0, 0.1, (pulses, window, 2))
    targets = np.stack([rng.normal(0, 1, pulses), rng.uniform(0, 0.1, pulses)], axis=1)
    return flat, windows.astype(np.float32), targets.astype(np.float32)


def autograd(flat, windows, targets, recipe):
    """The loss as the paper writes it, in double precision."""
    network = Network(Weights(VENOM, flat)).double()
    mu, log_variance = network(torch.tensor(windows).double()).T
    target, target_variance = torch.tensor(targets).double().T
    log_variance = log_variance.clamp(recipe.log_variance_floor, recipe.log_variance_ceiling)
    nll = (log_variance + ((mu - target) ** 2 + target_variance) / log_variance.exp()) / 2
    loss = {
        "nll": nll.mean(),
        "beta-nll": (nll * log_variance.exp().detach() ** recipe.beta).mean(),
        "mse": torch.nn.functional.mse_loss(mu, target),
        "huber": torch.nn.functional.huber_loss(mu, target, delta=recipe.huber_delta),
    }[recipe.loss]
    loss.backward()
    return loss.item(), network.flat.grad.numpy()


def assert_gradients_agree(flat, windows, targets, recipe):
    value, gradient = FusedBackend(windows.shape[1]).gradient(flat, windows, targets, loss_for(recipe))
    expected_value, expected = autograd(flat, windows, targets, recipe)
    assert value == pytest.approx(expected_value, rel=1e-5)
    for tensor in VENOM.tensors:
        error = np.linalg.norm((gradient - expected)[tensor.span])
        assert error <= 1e-4 * np.linalg.norm(expected[tensor.span]) + 1e-9, tensor.name


@pytest.mark.parametrize("window", [1, 3, 15, 16, 17, 120, 426])
def test_outputs_match_pytorch_at_any_window(window):
    flat, windows, _ = example(window)
    expected = Network(Weights(VENOM, flat)).double()(torch.tensor(windows).double()).detach().numpy()
    np.testing.assert_allclose(FusedBackend(window).outputs(flat, windows), expected, atol=3e-6)


@pytest.mark.parametrize("window", [3, 17, 120, 426])
def test_every_tensors_gradient_matches_autograd(window):
    assert_gradients_agree(*example(window), TrainingRecipe())


@pytest.mark.parametrize(
    "settings",
    [{"loss": "mse"}, {"loss": "huber", "huber_delta": 0.8}, {"loss": "beta-nll"}, {"log_variance_floor": 2}],
)
def test_every_loss_matches_autograd(settings):
    assert_gradients_agree(*example(40), TrainingRecipe(**settings))


def test_a_batch_leaves_nothing_behind_for_the_next():
    flat, windows, targets = example(37)
    backend = FusedBackend(37)
    first = backend.gradient(flat, windows, targets, NLL)[1]
    backend.gradient(flat, np.full_like(windows, np.nan), targets, NLL)
    np.testing.assert_array_equal(backend.gradient(flat, windows, targets, NLL)[1], first)


def test_a_nan_sample_spoils_only_its_own_pulse():
    flat, windows, _ = example(37)
    windows[2, 5, 0] = np.nan
    assert np.isnan(FusedBackend(37).outputs(flat, windows)).any(axis=1).tolist() == [0, 0, 1, 0, 0, 0]


def test_huge_samples_give_finite_outputs():
    flat, windows, _ = example(37)
    assert np.isfinite(FusedBackend(37).outputs(flat, windows * 1e6)).all()


def test_wrong_shapes_are_refused_before_the_unchecked_code_runs():
    flat, windows, targets = example(20)
    with pytest.raises(ValueError, match=r"expected \(pulses, 21, 2\)"):
        FusedBackend(21).outputs(flat, windows)
    with pytest.raises(ValueError, match="6 windows cannot have targets"):
        FusedBackend(20).gradient(flat, windows, targets[:3], NLL)


WITHOUT_AVX512 = """
import sys
import numpy as np
from venom_fleet.model.network.kernel.fused import FusedBackend, _run_batch
from venom_fleet.model.training.trainer import loss_for
from venom_fleet.model.recipe import TrainingRecipe

flat, windows, targets = np.load(sys.argv[1]).values()
gradient = FusedBackend(50).gradient(flat, windows, targets, loss_for(TrainingRecipe()))[1]
[code] = _run_batch.inspect_asm().values()
assert "ymm" in code and "zmm" not in code
assert "torch" not in sys.modules
np.save(sys.argv[2], gradient)
"""


@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="no AVX2 here")
def test_avx2_alone_gives_the_same_gradient(tmp_path):
    given = example(50)
    np.savez(tmp_path / "given.npz", *given)
    haswell = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx2,+fma",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-c", WITHOUT_AVX512, tmp_path / "given.npz", tmp_path / "gradient.npy"]
    subprocess.run(command, env=os.environ | haswell, check=True)
    expected = autograd(*given, TrainingRecipe())[1]
    assert np.linalg.norm(np.load(tmp_path / "gradient.npy") - expected) < 1e-4 * np.linalg.norm(expected)
