"""Runs `mkidpipe` on a dither of our photon tables, in MKIDPipeline's own environment.

python mkidpipeline_drizzle.py FOLDER LAMP START...

The tables are FOLDER/out/LAMP.h5 and each START.h5, a second each. It drizzles those into `plain`, then with
LAMP as a white flat into `flat`, and last flags bad pixels.
"""

import os
import shutil
import sys
import time
from pathlib import Path

from mkidpipeline_queries import stay_offline

POSITION = """
  - !MKIDObservation
    {{name: at{start}, start: {start}, duration: 1, wavecal: null, flatcal: {flat}, speccal: null,
     wcscal: scale, header: {{E_CONEXX: {mirror}, E_CONEXY: 0.0, EQUINOX: 2000.0, TELESCOP: Subaru,
     E_DEVANG: 0.0, OBJECT: star, RA: '05:34:32', DEC: '22:00:52',
     D_IMRRA: '05:34:32', D_IMRDEC: '22:00:52'}}}}"""
# A flat must name a wavelength calibration with a table of its own. That step is left out of the flow.
DATA = """
- !MKIDWCSCal
  {{name: scale, data: 10 mas, pixel_ref: [70, 73], conex_ref: [0.0, 0.0], dp_dcx: 50.0, dp_dcy: 50.0}}
- !MKIDWavecal
  {{name: unused, data: [!MKIDTimerange {{name: 980 nm, start: {spare}, duration: 1}}]}}
- !MKIDFlatcal
  name: white
  pixcal: false
  data: !MKIDObservation
    {{name: lamp, start: {start}, duration: 1, wavecal: unused, flatcal: null, speccal: null, wcscal: null}}
- !MKIDDither
  name: dither
  wavecal: ''
  flatcal: ''
  speccal: ''
  wcscal: scale
  data:{positions}
"""
# The drizzler leaves out the last step, so this gives two planes.
OUTPUT = """
- !MKIDOutput
  {{name: {name}, data: dither, kind: drizzle, min_wave: 700 nm, max_wave: 1900 nm, wavestep: 400 nm,
   timestep: 0.0, units: photons, flatcal: {flat}, lincal: true, pixcal: {cleaned}, cosmical: {cleaned}}}
"""
SETTINGS = {
    "flow": ["buildhdf", "attachmeta", "cosmiccal", "pixcal", "lincal", "flatcal", "wcscal"],
    "drizzler.wcs_timestep": 1.0,
    **{f"{step}.plots": "none" for step in ("drizzler", "pixcal", "flatcal")},
}


def restore_what_the_pipeline_needs():
    """Whoever wrote the table, 1.9.0 relies on four things that its own requirements have since removed."""
    import numpy as np
    from astropy.units import Quantity
    from mkidcore.pixelflags import FlagSet
    from mkidpipeline.steps import drizzler

    class OldNumpy:
        def __getattr__(self, name):
            return getattr(np, name)

        def array(self, values, *others, **options):
            try:
                return np.array(values, *others, **options)
            except ValueError:
                return np.array(values, object)

    time.clock, Quantity.__bool__, drizzler.np = time.process_time, lambda quantity: True, OldNumpy()
    bitmask = FlagSet.bitmask  # NumPy 2 no longer joins its uint64 with a table's int64 flags.
    FlagSet.bitmask = lambda *arguments, **options: np.int64(bitmask(*arguments, **options))


def main(folder, lamp, *starts):
    stay_offline()
    restore_what_the_pipeline_needs()
    import numpy as np
    import tables
    from astropy.coordinates import EarthLocation
    from mkidcore.objects import Beammap
    from mkidpipeline import config, mkidpipe, pipeline

    # Astropy would download its list of observatories.
    EarthLocation.of_site = lambda *_, **__: EarthLocation.from_geodetic(-155.476, 19.825, 4139)
    os.chdir(folder)
    # The pipeline finds a night by its first .bin file, which it reads only to build a table.
    Path("data/20231114").mkdir(parents=True, exist_ok=True)
    Path(f"data/20231114/{int(lamp) - 1}.bin").touch()
    shutil.copy(f"out/{lamp}.h5", f"out/{int(lamp) + 1}.h5")
    settings = pipeline.generate_default_config("MEC")
    paths = {f"paths.{name}": str(Path(name).absolute()) for name in ("data", "database", "out", "tmp")}
    for name, value in (SETTINGS | paths).items():
        settings.update(name, value)
    with tables.open_file(f"out/{lamp}.h5") as h5:
        grid = h5.root.beammap.map[:]
    np.savetxt("array.bmap", [(res_id, 0, x, y) for (x, y), res_id in np.ndenumerate(grid)], "%d")
    settings.update("beammap", Beammap(str(Path("array.bmap").absolute()), xydim=grid.shape))
    with Path("pipe.yaml").open("w") as file:
        config.yaml.dump(settings, file)
    for name in ("plain", "flat", "cleaned"):
        flat = "white" if name == "flat" else "null"
        positions = (
            POSITION.format(start=start, mirror=0.1 * n, flat=flat) for n, start in enumerate(starts)
        )
        Path("data.yaml").write_text(
            DATA.format(positions="".join(positions), start=lamp, spare=int(lamp) + 1)
        )
        Path("out.yaml").write_text(OUTPUT.format(name=name, flat=name == "flat", cleaned=name == "cleaned"))
        if failure := mkidpipe.main(mkidpipe.parser().parse_args(["--make-dir", "--make-outputs"])):
            sys.exit(failure)


if __name__ == "__main__":
    main(*sys.argv[1:])
