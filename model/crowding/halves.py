"""Constants that an image stores in half precision, so that 2,048 channels of them fit a board."""

from typing import TypeVar

import numpy as np

Constants = TypeVar("Constants")


def half_constants(kind: type[Constants], *values: float) -> Constants:
    return kind(*np.clip(values, -6e4, 6e4).astype(np.float16).tolist())
