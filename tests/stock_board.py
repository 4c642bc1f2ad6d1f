"""A bit-true model of a stock Gen3 and Gen2 board, from the converter's counts to the photon records.

It is written from the boards' published sources, and shares no code with the product.
"""

from dataclasses import dataclass, replace

import numpy as np
from venom_fleet.model.simulation import PTSI, SimulatedArray, SimulatedResonator

LOW_PASS = np.array([-5286, 1332, 13882, 25538, 25538, 13882, 1332, -5286])
PI = 2**15


def down_convert(samples, rotation_rad, centre):
    """The `ddciq` tap. The centre is in shares of full scale, measured after the rotation."""
    z = (samples @ [1, 1j]) * np.exp(-1j * rotation_rad) - centre * 2**15
    return np.stack([z.real, z.imag], -1).round().astype(np.int16)


def low_pass(ddciq):
    """(samples, 2) at 2 MS/s to what the stamps hold."""
    signals = [np.convolve(signal.astype(np.int64), LOW_PASS, "valid")[::2] // 2**17 for signal in ddciq.T]
    return np.stack(signals, -1).astype(np.int16)


def phase(iq):
    return (
        np.rint(np.arctan2(iq[..., 1], iq[..., 0], dtype=float) / np.pi * PI)
        .astype(np.int64)
        .astype(np.int16)
    )


def accumulate(phases, taps):
    """Tap k multiplies the sample k steps back. The board has been running before the first sample."""
    settled = np.r_[np.full(len(taps) - 1, phases[0]), phases].astype(np.int64)
    return np.convolve(settled, np.asarray(taps, np.int64), "valid")


def matched_filter(phases, taps):
    """The `filtphase` tap, which wraps."""
    return (accumulate(phases, taps) >> 15).astype(np.int16)


def trigger(filtered, threshold, holdoff):
    """The sample and the value of each photon. `threshold` is in the units of `filtered`."""
    samples, ready = [], 0
    for crossing in np.flatnonzero(filtered < threshold).tolist():
        if ready <= crossing < len(filtered) - holdoff:
            samples.append(crossing + int(filtered[crossing : crossing + holdoff + 1].argmin()))
            ready = crossing + holdoff + 1
    return np.array(samples, np.int64), filtered[samples]


def gen3_photons(iq, taps, threshold, holdoff):
    """On the gateware of 2025, with the values that its driver is given."""
    return trigger(matched_filter(phase(iq), taps), int(np.round(threshold * 128)) * 256, int(holdoff))


def less_baseline(filtered, threshold, holdoff):
    """Each photon's sample, value and baseline. The tracker is an ideal one, which sees no pulse."""
    quiet = np.ones(len(filtered), bool)
    for sample in trigger(filtered - np.median(filtered), threshold, holdoff)[0]:
        quiet[max(sample - 50, 0) : sample + 250] = False
    baseline = int(np.median(filtered[quiet]))
    samples, heights = trigger(filtered.astype(np.int64) - baseline, threshold, holdoff)
    return samples, heights + baseline, np.full(len(samples), baseline)


def gen2_photons(iq, taps, threshold_rad, holdoff):
    """Each photon's sample, its phase less the baseline, and that baseline, both in radians."""
    filtered = accumulate(phase(iq), np.trunc(taps * 512)) >> 9
    samples, values, baseline = less_baseline(filtered, threshold_rad / np.pi * PI, holdoff)
    return samples, (values - baseline) * np.pi / PI, baseline * np.pi / PI


def stamps(iq, triggers, slot=0):
    """As the server saves them."""
    triggers = triggers[(triggers >= 8) & (triggers < len(iq) - 119)]
    events = np.zeros((len(triggers), 128, 2), np.int16)
    events[:, 0, 0], events[:, 1:] = slot, iq[triggers[:, None] + np.arange(-8, 119)]
    return events


def _field(values, first, bits):
    return (np.asarray(values, np.int64) % 2**bits).astype(np.uint64) << np.uint64(first)


def pack_64(time_us, channel, value):
    return _field(value, 0, 16) | _field(channel, 16, 12) | _field(time_us, 28, 36)


def pack_128(cycle, channel, value, baseline, pile_up=0):
    """(photons, 2), the low word first."""
    low = _field(value, 0, 16) | _field(baseline, 16, 16) | _field(cycle, 32, 32)
    high = _field(cycle >> 32, 0, 12) | _field(channel, 12, 11) | _field(pile_up, 57, 1)
    return np.stack([low, high], -1)


def pack_gen2(time_us, x, y, phase_rad, baseline_rad, board=114):
    """The bytes of a `.bin`. `time_us` counts from the start of the year, in order."""
    tick = time_us // 500
    photons = _field(np.rint(baseline_rad * 2**14), 0, 17) | _field(np.rint(phase_rad * 2**15), 17, 18)
    photons |= _field(time_us % 500, 35, 9) | _field(y, 44, 10) | _field(x, 54, 10)
    firsts = np.flatnonzero(np.diff(tick, prepend=-1))
    headers = _field(tick[firsts], 0, 36) | _field(np.arange(len(firsts)), 36, 12) | _field(board, 48, 8)
    return np.insert(photons, firsts, headers | _field(255, 56, 8)).astype(">u8").tobytes()


def spacing_s(preset):
    return 15 * preset.physics.lifetime_s


def arrivals_s(photons, seed, spacing_s):
    return spacing_s * (np.arange(photons) + 0.5) + np.random.default_rng(seed).uniform(0, 2e-5, photons)


@dataclass(frozen=True)
class Channel:
    """A simulated resonator behind a down-converter that a lab has set: at rest on the positive I axis."""

    resonator: SimulatedResonator
    rotation_rad: float
    centre: complex

    @classmethod
    def tuned(cls, index=0, preset=PTSI, **array):
        resonator = SimulatedArray(replace(preset, sample_rate_hz=2e6), **array).resonator(index)
        physics, rest = resonator.physics, resonator.noise(4).mean(axis=(0, 1)) @ [1, 1j]
        centre = (
            resonator.far_point
            - physics.gain_counts * physics.dip_depth * np.exp(1j * physics.asymmetry_rad) / 2
        )
        rotation = float(np.angle(rest - centre))
        return cls(resonator, rotation, centre * np.exp(-1j * rotation) / 2**15)

    def but(self, resonator):
        return replace(self, resonator=resonator)

    def ddciq(self, samples):
        return down_convert(samples, self.rotation_rad, self.centre)

    def laser(self, energy_ev, photons, seed=0, spacing_s=1e-3):
        """A capture of well-spaced photons, each at a random moment, and those moments."""
        arrival_s = arrivals_s(photons, seed, spacing_s)
        stream = self.resonator.stream(spacing_s * (photons + 0.5), arrival_s, energy_ev, seed)
        return self.ddciq(stream.samples), arrival_s


def write_lasers(folder, channels, photons=200, as_stamps=False, start_unix_s="", seed=0, moving=False):
    """A file for each laser and a dark capture, as the board's server saves them. Returns their manifest.

    `channels` maps each resonator to its `Channel`. They are on the board's first channels, in that order.
    With `moving`, each run has the simulator's own small changes of offset and tone.
    """
    folder.mkdir(parents=True, exist_ok=True)
    preset = next(iter(channels.values())).resonator.preset
    rows = ["resonator,file,channel,wavelength_nm,kind,rotation_rad,centre_i,centre_q,start_unix_s"]
    for run, nm in enumerate([*preset.wavelengths_nm, None]):
        parts = []
        for slot, channel in enumerate(channels.values()):
            in_run = channel.resonator.in_run(run, seed)
            channel = channel.but(in_run if moving else replace(in_run, physics=channel.resonator.physics))
            if nm is None:
                parts.append(channel.ddciq(channel.resonator.stream(0.1, [], 1, seed).samples))
                continue
            ddciq, _ = channel.laser(1239.842 / nm, photons, seed + run, spacing_s(preset))
            if as_stamps:
                iq = low_pass(ddciq)
                edge = np.convolve(phase(iq), [1, 1, 0, 0, 0, -1, -1])[: len(iq)] / 2
                crossings = np.flatnonzero(np.abs(edge[8:]) > 0.15 * PI) + 8
                ddciq = stamps(iq, crossings[np.diff(crossings, prepend=-1000) > 100], slot)
            parts.append(ddciq)
        name = f"{nm}nm.npy" if nm else "dark.npy"
        np.save(folder / name, np.concatenate(parts) if as_stamps and nm else np.stack(parts, axis=1))
        rows += [
            f"{resonator},{name},{slot},{nm or ''},{'pulses' if nm else 'noise'},{each.rotation_rad},"
            f"{each.centre.real},{each.centre.imag},{start_unix_s}"
            for slot, (resonator, each) in enumerate(channels.items())
        ]
    (folder / "lasers.csv").write_text("\n".join([*rows, ""]))
    return folder / "lasers.csv"
