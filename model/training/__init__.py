"""Fitting a network to synthetic pulses: for one resonator, or as a prior for an array."""
