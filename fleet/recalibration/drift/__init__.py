"""The check that comes before any training, so that no model learns from both sides of a drift.

`survey` measures new runs, in the workers of `measuring`, and `superseding` sets aside those that no longer
describe their resonator. Both follow from the catalog as `resonators` reads it, so a kill loses nothing.
"""
