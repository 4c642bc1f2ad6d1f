"""One memory's 32-bit words as the text that simulators and Vivado read."""

import numpy as np
from numpy.typing import NDArray

WORD = np.dtype("<u4")
Words = NDArray[np.uint32]

_COE_PREAMBLE = b"memory_initialization_radix=16;\nmemory_initialization_vector=\n"


def mem_text(words: Words) -> bytes:
    """For `$readmemh` and XPM: a word to a line, without the comments synthesis may reject."""
    return (_hex(words, "\n") + "\n").encode()


def coe_text(words: Words) -> bytes:
    return _COE_PREAMBLE + (_hex(words, ",").replace(",", ",\n") + ";\n").encode()


TEXT_FORMATS = {".mem": mem_text, ".coe": coe_text}


def word_at(suffix: str, byte: int) -> int | None:
    """Which word a byte of such a file belongs to; None in a preamble."""
    preamble, line = (len(_COE_PREAMBLE), 10) if suffix == ".coe" else (0, 9)
    return (byte - preamble) // line if byte >= preamble else None


def _hex(words: Words, separator: str) -> str:
    return words.astype(">u4").tobytes().hex(separator, WORD.itemsize)
