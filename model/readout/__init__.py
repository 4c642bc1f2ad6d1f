"""The readout board between a resonator and its samples."""
