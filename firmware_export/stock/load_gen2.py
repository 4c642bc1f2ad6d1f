"""Loads venom-fleet's filters into a Gen2 board, through its `Roach2Controls`, once the tones are set:

from load_gen2 import load
load(roach, "board0/gen2.npz", res_ids)  # the resIDs of its tone list, in order

None of this has been tried on a real board.
"""

import numpy as np


def load(roach, file, res_ids):  # noqa: ANN001, ANN201 (Gen2's software may run on Python 2)
    roach.loadFIRCoeffs(file)
    with np.load(file) as saved:
        thresholds = dict(zip(saved["res_ids"].tolist(), saved["thresholds"].tolist()))  # noqa: B905
    for index, res_id in enumerate(res_ids):
        roach.setThreshByFreqChannel(thresholds[int(res_id)], index)
