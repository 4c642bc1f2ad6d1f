"""One resonator's calibration from arrays in memory, by the code of `ingest` and of a job, with no home."""
