"""Asks MKIDPipeline's own `Photontable` about a file, and saves its answers. It runs in that environment.

python mkidpipeline_queries.py TABLE ANSWERS X Y LOW_NM HIGH_NM
"""

import sys
import warnings


def refuse_the_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        raise RuntimeError(f"{event} {arguments}: this check must not use the network")


def stay_offline():
    sys.addaudithook(refuse_the_network)
    from astropy.utils import data, iers

    data.conf.allow_internet, iers.conf.auto_download, iers.conf.auto_max_age = False, False, None
    iers.conf.iers_degraded_accuracy = "ignore"


def main(table, answers, x, y, low_nm, high_nm):
    stay_offline()
    import numpy as np
    from mkidpipeline.photontable import Photontable
    from mkidpipeline.pipeline import PIPELINE_FLAGS

    warnings.filterwarnings("error", module="tables")
    photons = Photontable(table)
    np.savez(
        answers,
        calibrated=photons.wavelength_calibrated,
        start=photons.start_time,
        duration=photons.duration,
        pixel=photons.query(pixel=(int(x), int(y))),
        band=photons.query(startw=float(low_nm), stopw=float(high_nm)),
        image=photons.get_fits(rate=False)["SCIENCE"].data,
        cube=photons.get_fits(duration=photons.duration, rate=False, cube_type="wave")["SCIENCE"].data,
        bad=photons.bad_pixel_mask,
        unknown_flags=sorted(set(PIPELINE_FLAGS.names) - set(photons.flags.names)),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
