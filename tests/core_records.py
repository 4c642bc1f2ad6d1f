"""The records of `venom_gen3`, packed as the manual's table says, one photon at a time."""

import numpy as np


def packed(rows, bits=128):
    """From rows of `OUTPUT`, uint64 words of shape (n, 2), or (n,) for 64 bits."""
    words = []
    for sample, energy, sigma, late, late_sigma, channel, flag, photons in rows.tolist():
        held = min(max(energy >> 4, -32768), 32767)
        flag |= 128 * (held != energy >> 4 or sigma > 65535)
        if bits == 64:
            lowest = (flag & -flag).bit_length()
            word = held & 0xFFF8 | (3 if lowest == 8 else lowest) | channel << 16 | sample % 2**36 << 28
        else:
            word = held & 0xFFFF | min(sigma, 65535) << 16 | sample % 2**44 << 32 | channel % 2048 << 76
            word |= flag << 89 | (late & 0xFFFF) << 97 | min(late_sigma, 2**14 - 1) << 113
        words += [word.to_bytes(bits // 8, "little")] * photons
    flat = np.frombuffer(b"".join(words), "<u8")
    return flat if bits == 64 else flat.reshape(-1, 2)
