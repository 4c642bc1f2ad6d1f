"""Retraining that can be left alone.

`night` reads top to bottom: `inbox` ingests, `drifts` measures, `plan` says who is retrained and on which
runs, and `notification` tells a person. `scheduler` and `timetable` start it at the right times.
"""
