"""The pulse store: immutable runs in Zarr v3.

    <store>/<one ingest>/<pack>/{traces, energy_ev, mask}

A pack is a Zarr group that holds, end to end, the runs of many resonators whose records have one shape and
type. The catalog says where each run starts. `writing` and `loading` import Zarr; this module does not.
"""

from .runs import FORMAT_VERSION, Kind, Labels, RunRef

__all__ = ["FORMAT_VERSION", "Kind", "Labels", "RunRef"]
