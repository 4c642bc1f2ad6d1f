"""A simulated night of ten hours, in which the gain falls 3% and the tone moves a tenth of a linewidth.

python -m benchmarks.night [--resonators 8] [--rate HZ] [--nonlinearity A] [--wander SHARE] [--rich]

Lasers are taken at dusk and at dawn. Each hour is observed with the nearer model: in records,
or with --rate as a stream under a model for that count rate. The photons that are kept are counted against
those of a steady night. The peer is a matched filter whose heights are regressed on the baseline, fitted to
the lasers of both ends. Each figure is a resonator's worst hour.

Targets: 95% of a steady night's photons, within 1% with sweeps and 2% without.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits
from venom_fleet.cli.printing import print_table
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.calibration.timeline import Moment, Timeline
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.measuring.rows import joined
from venom_fleet.model.network.weights import Weights
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray, SimulatedResonator, Wander

from .expected import sure
from .wander import regressed_filter

HOURS, HOUR_S = 10, 3600.0
LEAST_KEPT, WITHIN = 0.95, {True: 0.01, False: 0.02}


def observed(
    resonator: SimulatedResonator,
    model: Calibrated,
    timeline: Timeline,
    hour: int,
    options: argparse.Namespace,
) -> tuple[float, float]:
    """The share of one hour's photons with flag 0, and the mean of their relative errors."""
    meter, lines_ev = Meter.for_calibration(model), resonator.preset.lines_ev
    if options.rate:
        light = resonator.light(options.photons / options.rate, options.rate, lines_ev)
        rows, count = joined([meter.feed(light.samples), meter.finish()]), len(light.arrival_s)
        nearest = np.abs(rows["arrival"][:, None] / meter.sample_rate_hz - light.arrival_s).argmin(axis=1)
        true_ev = light.energy_ev[nearest]
    else:
        records = resonator.records(np.resize(lines_ev, options.photons))
        rows, count = joined(list(meter.recording([records.traces]))), options.photons
        true_ev = records.energy_ev[rows["record"]]
    timeline.correct(rows, hour * HOUR_S)
    kept = rows["flag"] == 0
    return kept.sum() / count, float(
        np.mean(rows["energy_ev"][kept] / true_ev[kept] - 1)
    ) if kept.any() else 1


def both_ends(dusk: Pulses, dawn: Pulses) -> Pulses:
    columns = {name: np.concatenate([vars(dusk)[name], vars(dawn)[name]]) for name in ("traces", "energy_ev")}
    return replace(dusk, **columns, run=np.r_[dusk.run, dawn.run + dusk.run.max() + 1])


def night(
    resonator: SimulatedResonator, sweeps: bool, start: Weights | None, options: argparse.Namespace
) -> tuple[list[float], Weights]:
    """Its worst hour's share kept and error, the error that was stated then, and the peer's worst error."""
    recipe, lasers, models = FAST.with_settings({"count_rate_hz": options.rate}), [], []
    for hour in (0, HOURS):
        then = resonator.at(hour)
        lasers.append(replace(then.laser_runs(options.pulses), loop=then.sweep().fit() if sweeps else None))
        models.append(sure(calibrate(lasers[-1], recipe, start=start)))
        start = models[-1].weights
    moments = [Moment(hour * HOUR_S, model) for hour, model in zip((0, HOURS), models, strict=True)]
    peer, hours = None if options.rate else regressed_filter(both_ends(*lasers)), []
    steady = replace(resonator, wander=Wander())
    for hour in range(0, HOURS + 1, options.every):
        model = models[hour > HOURS / 2]
        timeline = Timeline(model, moments)
        # The mixer's offset has moved too, as in every run.
        then = replace(resonator.at(hour), wander=Wander()).in_run(0, seed=1)
        kept, bias = observed(then, model, timeline, hour, options)
        usual = observed(steady.at(hour).in_run(0, seed=1), models[0], Timeline(models[0]), 0, options)[0]
        records = then.records(np.resize(resonator.preset.lines_ev, options.photons)) if peer else None
        missed = np.mean(peer(records.traces) / records.energy_ev - 1) if peer and records else np.nan
        hours.append([kept / usual, abs(bias), timeline.error or np.nan, abs(missed)])
    table = np.array(hours)
    return [table[:, 0].min(), *table[table[:, 1].argmax(), 1:3], table[:, 3].max()], models[0].weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--preset", choices=PRESETS, default="ptsi")
    parser.add_argument("--resonators", type=int, default=8)
    parser.add_argument("--pulses", type=int, default=300, help="of each laser")
    parser.add_argument("--photons", type=int, default=600, help="of each hour")
    parser.add_argument("--every", type=int, default=1, help="hours between observations")
    parser.add_argument("--rate", type=float)
    parser.add_argument("--nonlinearity", type=float, default=0.0)
    parser.add_argument("--wander", type=float, default=0.0, help="of gain and tone, between the lasers")
    parser.add_argument("--rich", action="store_true", help="with physics that the models lack")
    options = parser.parse_args()
    preset = PRESETS[options.preset]
    wander = Wander(options.wander, options.wander, night_gain=-0.03, night_linewidths=0.1)
    array = SimulatedArray(
        preset.rich if options.rich else preset, wander=wander, nonlinearity=options.nonlinearity
    )
    rows, met, start = [], True, None
    with threadpool_limits(1):
        for sweeps in (True, False):
            figures = []
            for index in range(options.resonators):
                found, start = night(array.resonator(index), sweeps, start, options)
                figures.append(found)
            kept, bias, stated, peer = np.array(figures).T
            met &= kept.min() >= LEAST_KEPT and np.median(bias) <= WITHIN[sweeps]
            error = 1.25 * bias.std() / np.sqrt(len(bias))
            cells = (f"{np.median(bias):.2%} ± {error:.2%}", f"{bias.max():.2%}", f"{np.median(stated):.2%}")
            rows.append(["yes" if sweeps else "no", f"{kept.min():.1%}", *cells, f"{np.median(peer):.1%}"])
    print_table(
        ["Sweeps", "Least kept", "Median error", "Worst error", "Stated", "Peer's median error"], rows
    )
    sys.exit(not met)


if __name__ == "__main__":
    main()
