"""Readers of the files that labs have. Each pulse format is one module behind `formats.Reader`."""

from .errors import IncompleteFileError, InputError
from .recording import Recording

__all__ = ["IncompleteFileError", "InputError", "Recording"]
