"""What a channel loses in fixed point: its two models are given the same photons, and their answers compared.

The photons are its own mean pulses with white noise. Pairing removes that noise from the comparison, so a few
dozen are enough.
"""

from dataclasses import dataclass

import numpy as np

from ...model.flags import CONTAMINATED, PhotonFlag
from ...model.measuring.meter import Meter
from ..board import Deployed
from ..fixed.model import IntegerModel, IntegerStream
from ..fixed.photons import as_photons

_PHOTONS = 30
_UNFIT = CONTAMINATED | PhotonFlag.OUT_OF_RANGE | PhotonFlag.OVERFLOW


@dataclass(frozen=True)
class Loss:
    r: float  # the share of R
    line: float  # the largest share by which a line moves
    photons: float  # the share that is no longer found, or is newly flagged

    def exceeds(self, limit: "Loss") -> bool:
        return self.r > limit.r or self.line > limit.line or self.photons > limit.photons

    def __str__(self) -> str:
        lost = f"{self.r:.1%} of R and {self.photons:.0%} of its photons"
        return f"it loses {lost}, and a line moves by {self.line:.2%}"


NAMED, DISABLED = Loss(0.01, 0.001, 0.15), Loss(0.05, 0.005, 0.5)


def settled(deployed: Deployed, records: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The records as one stream, after enough quiet samples for a tracker to settle."""
    geometry = deployed.estimator.front_end.geometry
    quiet = (
        3 * (geometry.tails.quiet_samples + geometry.tails.settling_samples)
        if geometry.tails
        else geometry.before
    )
    rest = deployed.mean_records[0, : geometry.baseline_samples].mean(axis=0)
    dark = rest + rng.normal(scale=deployed.noise, size=(quiet, len(rest)))
    return np.concatenate([dark, *records, dark[: geometry.after]], dtype=np.float32)


def measure_loss(deployed: Deployed, model: IntegerModel) -> Loss:
    rng, geometry, means = np.random.default_rng(0), model.geometry, deployed.mean_records.astype(np.float64)
    rest = means[0, : geometry.baseline_samples].mean(axis=0)
    # Each pulse is led back to rest, so that the next record starts from there.
    pulses = np.pad(means - rest, ((0, 0), (0, geometry.after // 2 + 32), (0, 0)), "linear_ramp")
    line = np.arange(max(_PHOTONS, 3 * len(means))) % len(means)
    records = pulses[line]
    if geometry.tails:  # every third has a photon of the lowest line on its tail
        later = round(1.5 * geometry.tails.decay_samples)
        records[2::3, later:] += pulses[0, : max(records.shape[1] - later, 0)]
    samples = settled(deployed, rest + records + rng.normal(scale=deployed.noise, size=records.shape), rng)
    if model.counts_per_unit == 1 and deployed.noise >= 1:
        samples = samples.round()  # as the calibration's were

    channel, stream = deployed.model, IntegerStream(model)
    meter = Meter(channel.estimator, channel.trigger, together=False)
    exact = np.concatenate([meter.feed(samples), meter.finish()])
    exact = exact[exact["flag"] & _UNFIT == 0]
    rounded = as_photons(stream.feed(model.counts(samples)), False)
    rounded = rounded[rounded["flag"] & _UNFIT == 0]
    if not (len(exact) and len(rounded)):
        return Loss(0, 0, 1.0 if len(exact) else 0)
    nearest = np.abs(rounded["sample"] - exact["sample"][:, None]).argmin(axis=1)
    apart = np.abs(rounded["sample"][nearest] - exact["sample"])
    # A trigger one sample away is as good, but has other noise in its window.
    exact, rounded, lost = exact[apart == 0], rounded[nearest[apart == 0]], float(np.mean(apart > 1))
    if not len(exact):
        return Loss(0, 0, 1)
    change = rounded["energy_ev"] - exact["energy_ev"]
    place = exact["sample"] - (len(samples) - geometry.after - records.size // records.shape[2])
    on_tail = place % records.shape[1] > geometry.before + (
        geometry.tails.edge_samples if geometry.tails else np.inf
    )
    _, which = np.unique(
        np.where(on_tail, 0, line.take(place // records.shape[1], mode="clip")), return_inverse=True
    )
    counts = np.bincount(which)
    moved = np.bincount(which, change) / counts
    scatter = np.sum(((change - moved[which]) / exact["sigma_ev"]) ** 2) / max(len(change) - len(counts), 1)
    relative = np.abs(moved) / (np.bincount(which, exact["energy_ev"]) / counts)
    return Loss(float(1 - (1 + scatter) ** -0.5), float(relative.max()), lost)
