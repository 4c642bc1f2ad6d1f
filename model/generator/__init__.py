"""Synthetic pulses at any energy, from the statistics of the measured lines."""
