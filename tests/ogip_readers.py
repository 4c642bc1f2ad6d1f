"""Gives our FITS files to Stingray and Sherpa, in their environment, and prints their answers as JSON.

python ogip_readers.py EVENTS SPECTRUM BIN_S LOW_KEV HIGH_KEV
"""

import json
import sys

from mkidpipeline_queries import stay_offline


def light_curve(events, bin_s):
    from stingray import EventList

    listed = EventList.read(events, "hea")
    curve = listed.to_lc(bin_s)
    curve.apply_gtis()
    return {
        "events": len(listed.time),
        "mjdref": float(listed.mjdref),
        "gti": listed.gti.astype(float).tolist(),
        "time_s": curve.time.astype(float).tolist(),
        "counts": curve.counts.tolist(),
    }


def blackbody(spectrum, low_kev, high_kev):
    from sherpa.astro import ui

    ui.load_pha(spectrum, use_errors=True)  # It finds the response by the name in the header.
    ui.set_stat("chi2")
    ui.ignore(None, low_kev)
    ui.ignore(high_kev, None)
    star = ui.create_model_component("bbody", "star")
    ui.set_source(star)
    star.kT.set(val=5e-4, min=1e-5, max=1e-2)
    star.ampl.set(val=1, max=1e20)
    star.ampl = ui.calc_data_sum(low_kev, high_kev) / ui.calc_model_sum(low_kev, high_kev)
    ui.fit()
    ui.covar()
    fit, errors = ui.get_fit_results(), ui.get_covar_results()
    return {
        "kt_ev": 1e3 * star.kT.val,
        "kt_error_ev": 1e3 * errors.parmaxes[errors.parnames.index("star.kT")],
        "rate_hz": ui.calc_photon_flux(low_kev, high_kev),
        "chi2": fit.statval,
        "dof": fit.dof,
    }


if __name__ == "__main__":
    stay_offline()
    events, spectrum, bin_s, low_kev, high_kev = sys.argv[1:]
    answers = light_curve(events, float(bin_s)) | blackbody(spectrum, float(low_kev), float(high_kev))
    print(json.dumps(answers))
