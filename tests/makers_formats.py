"""Run by `make makers`, in an environment that has the boards' own `mkidgen3` and `mkidcore`.

    python makers_formats.py FOLDER

It loads FOLDER/filters through the makers' drivers, and unpacks the folder's records with their functions.
Only `pynq`, which needs a board, is replaced. What came out is saved as FOLDER/answers.npz.
"""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np

sys.modules["pynq"] = pynq = MagicMock(
    DefaultIP=type("IP", (), {}), DefaultHierarchy=type("Hierarchy", (), {})
)
for part in ("interrupt", "buffer", "mmio", "lib"):
    sys.modules[f"pynq.{part}"] = getattr(pynq, part)
for name in ("xrfdc", "xrfclk"):
    sys.modules[name] = MagicMock(RFdc=object)

from mkidcore.binfile.mkidbin import parse  # noqa: E402
from mkidgen3.drivers.phasematch import PhasematchDriver  # noqa: E402
from mkidgen3.drivers.trigger import PhotonMAXI, PhotonTrigger  # noqa: E402
from mkidgen3.funcs import postage_buffer_to_data  # noqa: E402
from mkidgen3.mkidpynq import unpack_photons  # noqa: E402

folder, packets = Path(sys.argv[1]), []
matched_filter, trigger = object.__new__(PhasematchDriver), object.__new__(PhotonTrigger)
matched_filter._pending = np.zeros(PhasematchDriver.N_LANES, int)
matched_filter.fifo = SimpleNamespace(tx=lambda words, destination, **_: packets.append((destination, words)))
trigger.mmio = SimpleNamespace(array=np.zeros(2048, np.uint32))
overlay = SimpleNamespace(
    photon_pipe=SimpleNamespace(phasematch=matched_filter), trigger_system=SimpleNamespace(trigger_1=trigger)
)
runpy.run_path(str(folder / "filters" / "load_gen3.py"))["load"](overlay, folder / "filters/board0/gen3.npz")
reloads = [(lane, words) for lane, words in packets if lane < PhasematchDriver.N_LANES]

photons = unpack_photons(np.load(folder / "photons.npy"))
slots, stamps = postage_buffer_to_data(np.load(folder / "stamps.npy"))
np.savez(folder / "processed.npz", ids=slots, events=stamps)
np.save(folder / "unpacked.npy", photons)
np.savez(
    folder / "answers.npz",
    lanes=[lane for lane, _ in reloads],
    packets=[words for _, words in reloads],
    **trigger.configuration()._asdict(),
    packed=PhotonMAXI.pack_photons(photons),
    gen2=parse(str(next(folder.glob("*.bin")))),
)
