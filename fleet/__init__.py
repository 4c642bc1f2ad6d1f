"""An array's calibration, night after night. The packages, in the order of the workflow:

readers, ingest, tracking          a lab's files come in
recalibration, nightly, studies    models are trained, on `cluster`
registry, queries, report          people look at them
deployment, observing              they are put to use
maintenance                        the home is checked, backed up and pruned

All of it is kept in a `home`: its `settings`, the `catalog` and the pulse `store`.
"""
