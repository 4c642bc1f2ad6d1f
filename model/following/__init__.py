"""Following a detector that drifts: its samples are mapped back to the operating point of its calibration.

operating_point   where a resonator rested, and the circle on which its pulses ran
evidence          where some samples rest, how noisy they are, and their circle
change            what has changed between the two, and the map that undoes it
fitting           finds the operating point of a calibration
level             how readings follow the quiescent level, where there is no loop
"""
