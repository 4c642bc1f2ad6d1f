"""The slips of a laser calibration, made to order on a simulated resonator. Each changes the chosen runs."""

from dataclasses import replace

import numpy as np


def as_complex(traces):
    return traces.astype(np.float32).view(np.complex64)[..., 0]


def as_traces(z):
    return np.ascontiguousarray(z, np.complex64)[..., None].view(np.float32)


def changed(pulses, run, change):
    """With one run's complex records passed through `change`."""
    traces, chosen = pulses.traces.astype(np.float32), pulses.run == run
    traces[chosen] = as_traces(change(as_complex(traces[chosen])))
    return replace(pulses, traces=traces)


def _retaken(pulses, run, resonator, energy_ev, share=1.0):
    """With a share of one run's records taken anew."""
    members = np.flatnonzero(pulses.run == run)
    chosen = np.random.default_rng(run).permutation(members)[: round(share * len(members))]
    traces = pulses.traces.copy()
    new = resonator.in_run(run).records(np.full(len(chosen), energy_ev), 99, samples=traces.shape[1])
    traces[chosen] = new.traces
    return replace(pulses, traces=traces)


def wrong_label(pulses, resonator, run, size):
    return replace(pulses, energy_ev=pulses.energy_ev * np.where(pulses.run == run, np.exp(size), 1))


def other_laser(pulses, resonator, run, size):
    """It holds the photons of the line above or below."""
    lines_ev = resonator.preset.lines_ev
    other = run + (1 if run == 0 or (size > 0 and run + 1 < len(lines_ev)) else -1)
    return _retaken(pulses, run, resonator, lines_ev[other])


def gain(pulses, resonator, run, size):
    return changed(pulses, run, lambda z: z * np.exp(size))


def rotation(pulses, resonator, run, size):
    return changed(pulses, run, lambda z: z * np.exp(1j * size))


def swapped(pulses, resonator, run, size):
    return changed(pulses, run, lambda z: 1j * z.conj())


def response(pulses, resonator, run, size):
    """The detector itself answers more or less strongly, as at another temperature or readout power."""
    return _retaken(pulses, run, resonator.drifted(gain=np.exp(size)), resonator.preset.lines_ev[run])


def detuned(pulses, resonator, run, size):
    return _retaken(pulses, run, resonator.drifted(detuning=size), resonator.preset.lines_ev[run])


def late(pulses, resonator, run, size):
    return changed(pulses, run, lambda z: np.roll(z, round(size), axis=1))


def sample_rate(pulses, resonator, run, size):
    samples = np.arange(pulses.traces.shape[1])
    taken = pulses.trigger_index + (samples - pulses.trigger_index) * np.exp(size)
    return changed(pulses, run, lambda z: z[:, np.rint(taken).astype(int) % len(samples)])


def noise_triggers(pulses, resonator, run, size):
    return _retaken(pulses, run, resonator, 0.0, abs(size))


def second_population(pulses, resonator, run, size, share=0.25):
    return _retaken(pulses, run, resonator, resonator.preset.lines_ev[run] * np.exp(size), share)
