"""Calibrate every resonator of an MKID array with the VENOM state space model."""
