"""What people call a calibration line."""

from ..model.pulses import HC_EV_NM

_HIGHEST_LASER_EV = 10


def line_name(energy_ev: float) -> str:
    """A laser goes by its wavelength, and an X-ray line by its energy."""
    if energy_ev < _HIGHEST_LASER_EV:
        return f"{HC_EV_NM / energy_ev:.1f}".removesuffix(".0") + " nm"
    return f"{energy_ev:.5g} eV" if energy_ev < 1e3 else f"{energy_ev / 1e3:.5g} keV"
