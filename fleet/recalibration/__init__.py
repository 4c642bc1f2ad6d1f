"""The main job: calibrate the resonators of a cooldown whose inputs have changed.

`job` reads top to bottom: `drift` sets outdated runs aside, `plan` and `earlier` say what needs training,
`shared_parts` makes what the array shares, `tasks` chooses each start, `worker` trains, `gate` judges,
`recording` commits, and `full_weights` hands out a shared backbone's spare memory.
"""
