"""Loads venom-fleet's filters into a stock MKIDGen3 board. Run it on the board, once the tones are set:

from load_gen3 import load
load(overlay, "board0/gen3.npz")

Through the board's server, give the same arrays to `FilterConfig` and `TriggerConfig`. The trigger of 2026
takes `raw_thresholds` in place of `thresholds`. None of this has been tried on a real board.
"""

from typing import Any

import numpy as np


def load(overlay: Any, file: str) -> None:
    with np.load(file) as saved:
        overlay.photon_pipe.phasematch.configure(coefficients=saved["coefficients"])
        overlay.trigger_system.trigger_1.configure(thresholds=saved["thresholds"], holdoffs=saved["holdoffs"])
