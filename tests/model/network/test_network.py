import numpy as np
import pytest
from venom_fleet.model.network.hand_features import hand_features
from venom_fleet.model.network.weights import VENOM, Architecture, Weights
from venom_fleet.model.recipe import FAST, PAPER
from venom_fleet.model.studies import STUDIES

torch = pytest.importorskip("torch")

from venom_fleet.model.network.torch_network import Network  # noqa: E402

# From the paper's tables of learned baselines and of the architecture sweep.
PUBLISHED = {
    "venom": 3314,
    "s4d": 2818,
    "tcn": 3234,
    "mlp": 3290,
    "recipe": 3314,
    "pooling=mean": 3298,
    "pooling=max": 3298,
    "pooling=last": 3298,
    "gate=false": 3058,
    "d_model=8": 1018,
    "d_model=32": 11746,
    "d_state=4": 3122,
    "d_state=16": 3698,
    "layers=2": 4866,
    "d_conv=1": 3266,
    "d_conv=2": 3282,
    "d_conv=8": 3378,
    "expand=2": 5346,
}
ARCHITECTURES = {
    variant.name: variant.recipe(FAST, 0).architecture
    for study in ("baselines", "architecture")
    for variant in STUDIES[study].variants
    if not variant.classical
}


def network(architecture):
    """With the weights stirred, since the first time steps are too short to test a scan."""
    rng = np.random.default_rng(0)
    flat = Weights.initial(architecture, rng).flat + rng.normal(0, 0.3, architecture.parameters)
    return Network(Weights(architecture, flat.astype(np.float32)))


def windows(samples):
    return torch.tensor(np.random.default_rng(1).normal(size=(3, samples, 2)).astype(np.float32))


def test_the_studies_hold_every_network_of_the_paper():
    assert ARCHITECTURES.keys() == PUBLISHED.keys()


@pytest.mark.parametrize("name", PUBLISHED)
def test_parameter_counts_are_the_papers_and_every_parameter_is_used(name):
    net = network(ARCHITECTURES[name])
    assert sum(parameter.numel() for parameter in net.parameters()) == PUBLISHED[name]
    net(windows(24)).sum().backward()
    unused = [t.name for t in net.architecture.tensors if not net.flat.grad[t.span].any()]
    assert unused == []


def test_w8a32_takes_the_papers_4280_bytes():
    quantised = Weights.initial(VENOM, np.random.default_rng(0)).quantise()
    int8 = sum(tensor.nbytes for tensor in quantised.tensors.values() if tensor.dtype == np.int8)
    total = sum(tensor.nbytes for tensor in quantised.tensors.values()) + 4 * len(quantised.scales)
    assert (int8, total) == (3008, 4280)


@pytest.mark.parametrize("mode", ["parallel", "compiled"])
@pytest.mark.parametrize("samples", [1, 64, 131])
@pytest.mark.parametrize(
    "architecture",
    [VENOM, Architecture("s4d"), Architecture(d_model=11, d_state=3, expand=2, layers=2, gate=False)],
    ids=["venom", "s4d", "odd"],
)
def test_every_form_of_the_scan_gives_the_recurrent_outputs_and_gradients(architecture, samples, mode):
    net = network(architecture)
    outputs = [net(windows(samples), form) for form in (mode, "recurrent")]
    gradients = [torch.autograd.grad((output**2).sum(), net.flat)[0] for output in outputs]
    torch.testing.assert_close(*outputs, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4 * float(gradients[1].abs().max()))


@pytest.mark.parametrize("backbone", ["selective", "s4d", "tcn"])
def test_features_do_not_see_the_future(backbone):
    net, original = network(Architecture(backbone)), windows(80)
    changed = original.clone()
    changed[:, 70:] += 1
    before, after = net.features(original), net.features(changed)
    assert torch.equal(before[:, :70], after[:, :70])
    assert not torch.allclose(before[:, 70], after[:, 70])


def test_hand_features_of_a_ramp_and_an_exponential():
    time = np.arange(200.0)
    pulse = 2 * np.where(time < 30, (time - 10).clip(0) / 20, np.exp(-(time - 30) / 25))
    found = hand_features(np.stack([pulse, 0 * pulse], axis=1)[None])[0]
    half = 25 * np.log(2)
    # Times are in fifths of the window.
    expected = [2, 30 / 40, 16 / 40, 25 * np.log(9) / 40, 2 * 35 / 40, 0, (10 + half) / 40, half / 40]
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_hand_features_are_finite_without_a_pulse():
    odd = np.stack([np.zeros(20), -np.ones(20), np.arange(20), -np.arange(20)])
    assert np.isfinite(hand_features(np.stack([odd, odd], axis=2))).all()


def test_the_mlp_is_refused_in_the_papers_coordinates():
    with pytest.raises(ValueError, match=r'needs front_end\.coordinates = "canonical"'):
        PAPER.with_settings({"architecture": {"backbone": "mlp"}})
