"""The paper's experiments on one resonator's pulses.

`variants` says what each study compares, `trials` calibrates and scores one variant with one seed, and
`tables` sums the trials up. `deployment` and `diagnostics` look closer at a single network.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..calibration.selection import Selection
from ..outcome import Flagged
from ..recipe import Recipe
from . import count_rate, deployment, diagnostics, tables, variants
from .trials import Fitted, Trial, Trials


@dataclass(frozen=True)
class Study:
    question: str
    variants: tuple[variants.Variant, ...]
    tabulate: Callable[[Trials], list[tables.Row]]
    examine: Callable[[Fitted], object] | None = None  # gives each trial its `detail`
    needs_torch: bool = False  # even where the fused kernel trains every variant
    own_trial: Callable[[Selection, Recipe], Trial | Flagged] | None = None  # if not one for lone pulses


STUDIES = {
    "baselines": Study(
        "VENOM against optimal filters, least squares and other networks",
        variants.BASELINES,
        tables.networks,
    ),
    "architecture": Study("One change to the network at a time", variants.ARCHITECTURES, tables.networks),
    "losses": Study("The loss and the variance floor", variants.LOSSES, tables.losses),
    "components": Study("The generator's number of components", variants.COMPONENTS, tables.components),
    "edges": Study("The edge lines against the synthetic energy margin", variants.EDGES, tables.edges),
    "uncertainty": Study("Whether σ describes the errors", variants.UNCERTAINTIES, tables.uncertainty),
    "deployment": Study(
        "What the recurrent form and INT8 weights change",
        (variants.AS_GIVEN,),
        deployment.tabulate,
        deployment.examine,
        needs_torch=True,
    ),
    "diagnostics": Study(
        "The pulses, the generator and the network, line by line",
        (variants.AS_GIVEN,),
        diagnostics.tabulate,
        diagnostics.examine,
    ),
    "count-rate": Study(
        "Photons kept, R and bias against count rate",
        (variants.AS_GIVEN,),
        count_rate.tabulate,
        own_trial=count_rate.try_count_rate,
    ),
}
