"""A photon's flags."""

from enum import IntFlag

import numpy as np

FLAG = np.uint16  # An image's photons have only the lowest eight bits.


class PhotonFlag(IntFlag):
    PILE_UP = 1
    EMPTY = 2
    SATURATED = 4
    OUT_OF_RANGE = 8
    OPERATING_POINT = 16
    SHAPE = 32
    TOO_BRIGHT = 64
    OVERFLOW = 128  # only in fixed point
    COINCIDENT = 256  # one of many resonators that were hit at once


CONTAMINATED = PhotonFlag.PILE_UP | PhotonFlag.EMPTY | PhotonFlag.SATURATED  # not one whole pulse
