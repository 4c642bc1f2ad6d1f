"""The readout that a model is for, and how that readout's down-converter was set."""

import cmath
from dataclasses import dataclass
from typing import Self

GEN3 = "gen3"

_SAME = 1e-4  # in radians, or in shares of full scale. The board rounds both settings to about this.


@dataclass(frozen=True)
class Readout:
    """The down-converter gives its input × exp(-i rotation) - centre. None is a setting that is unknown."""

    name: str | None = None  # GEN3 where the model is of the stream after that board's low-pass
    rotation_rad: float | None = None
    centre: complex | None = None  # in shares of full scale, before the low-pass

    def differences(self, other: Self) -> list[str]:
        """In words, each setting that both know and that `other` has otherwise."""
        found = []
        if self.rotation_rad is not None and other.rotation_rad is not None:
            turn = cmath.exp(1j * (other.rotation_rad - self.rotation_rad))
            if abs(cmath.phase(turn)) > _SAME:
                found.append(f"the rotation is {other.rotation_rad:.5g} rad and was {self.rotation_rad:.5g}")
        if self.centre is not None and other.centre is not None and abs(other.centre - self.centre) > _SAME:
            found.append(f"the centre is {other.centre:.5g} and was {self.centre:.5g}")
        return found
