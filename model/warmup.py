"""Compiles the Numba functions once, so that workers find them in the cache."""

import numpy as np

from .backend import backend_for
from .front_end import FrontEnd
from .geometry import Geometry
from .loss import Loss
from .optimiser import Optimiser
from .recipe import FAST
from .weights import VENOM, Weights


def compile_kernels() -> None:
    rng = np.random.default_rng(0)
    geometry = Geometry(1.0, decimation=1, window=16, lead=4, baseline_samples=4, baseline_gap=1)
    traces = rng.standard_normal((2, 32, 2), np.float32)
    windows = FrontEnd.fit(traces, geometry, 8, "paper").apply(traces).samples
    flat, targets = Weights.initial(VENOM, rng).flat, np.ones((2, 2), np.float32)
    _, gradient = backend_for(VENOM, 16).gradient(flat, windows, targets, Loss.from_recipe(FAST.training))
    Optimiser(VENOM, [tensor.name for tensor in VENOM.tensors], FAST.training).step(flat, gradient, 0.0)
