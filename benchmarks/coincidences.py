"""How often the search for cosmic rays errs, on simulated arrival times, and what it costs.

The light flickers by half at 30 Hz, and a shutter opens and closes. A ray hits some resonators within 5 µs.
The peer flags every window that is 5σ fuller than the observation's mean.

Target: fewer than one false ray in 100 s.
"""

import argparse
import sys
import time

import numpy as np
from venom_fleet.fleet.observing import intervals
from venom_fleet.fleet.observing.coincidences import bursts

WINDOW_S, MOST_FALSE_PER_S = 1e-5, 0.01
_RAYS, _HITS = 100, (4, 6, 10, 20, 40, 60, 100)


def light_s(rate_hz: float, photons: int, rng: np.random.Generator) -> np.ndarray:
    duration_s = 2 * photons / rate_hz
    time_s = np.sort(rng.uniform(0, duration_s, 3 * photons))
    bright = rng.uniform(0, 1.5, len(time_s)) < 1 + 0.5 * np.sin(2 * np.pi * 30 * time_s)
    return time_s[bright & (time_s // (duration_s / 20) % 2 == 0)]


def by_mean(time_s: np.ndarray, open_s: float) -> int:
    _, counts = np.unique(time_s // WINDOW_S, return_counts=True)
    usual = len(time_s) * WINDOW_S / open_s
    return int(np.count_nonzero(counts >= max(usual + 5 * np.sqrt(usual), 4)))


def fewest_found(steady_s: np.ndarray, rng: np.random.Generator) -> int | None:
    """The fewest hits of a ray that is found nine times in ten."""
    steady_s = steady_s[:2_000_000]
    rays_s = steady_s[np.linspace(0, len(steady_s) - 1, _RAYS).astype(int)] + 10 * WINDOW_S
    for hits in _HITS:
        hits_s = np.repeat(rays_s, hits) + rng.uniform(0, 5e-6, _RAYS * hits)
        found_s, _ = bursts([np.sort(np.r_[steady_s, hits_s], kind="stable")], WINDOW_S)
        if intervals.holds(found_s, rays_s + 2.5e-6).mean() >= 0.9:
            return hits
    return None


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--photons", type=int, default=10_000_000, help="at each rate")
    photons, rng, met = parser.parse_args().photons, np.random.default_rng(0), True
    print("photons/s   open, s   false rays   the peer's   hits to be found   ns a photon")
    for rate_hz in (1e3, 1e4, 1e5, 2e6):
        steady_s, open_s, began_s = light_s(rate_hz, photons, rng), photons / rate_hz, time.process_time()
        false = len(bursts(np.array_split(steady_s, 20), WINDOW_S)[0])
        cost_ns = 1e9 * (time.process_time() - began_s) / len(steady_s)
        peer, fewest = by_mean(steady_s, open_s), fewest_found(steady_s, rng)
        print(f"{rate_hz:9,.0f} {open_s:9,.4g} {false:12,} {peer:12,} {fewest or 'more':>18} {cost_ns:13.0f}")
        met &= false <= MOST_FALSE_PER_S * open_s
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
