"""From a resonator's streams and records to a list of its photons, with any of its estimators."""
