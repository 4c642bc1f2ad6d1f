"""From a resonator's records to a scored model, and how it fares later. Start at `calibrate`."""
