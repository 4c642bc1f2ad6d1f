"""One resonator's science: arrays in, arrays out."""
