"""Where resonators are, on the chip and in frequency, and which is which after a thermal cycle."""

from .beam_maps import BeamMapReport, import_beammap
from .report import FeedlineReport, TonesReport, ToneVerdict, Verdict
from .tones import import_tones

__all__ = [
    "BeamMapReport",
    "FeedlineReport",
    "ToneVerdict",
    "TonesReport",
    "Verdict",
    "import_beammap",
    "import_tones",
]
