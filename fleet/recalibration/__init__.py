"""The main job: calibrate the resonators of a cooldown whose inputs have changed.

`job` reads top to bottom: `plan` says who needs training and on which runs, `groundwork` makes what the array
shares, `tasks` chooses each start, `worker` trains, `recording` gates and commits, and `reserves` hands out a
shared backbone's spare memory.
"""
