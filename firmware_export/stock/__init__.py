"""A board's stock firmware: one matched filter on the phase, a threshold, and one height for each photon.

boards   what each board's filter and trigger can be given, and their arithmetic
phases   a resonator's laser pulses and noise, as the board's filter would read them
taps     the filter that separates energies best
curve    from a height to an energy
fitting  all of those in turn, with the threshold and the hold-off
folder   the exported files
photons  a board's photon records as energies, flags and weights
"""
