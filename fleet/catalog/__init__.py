"""The SQL catalog: the truth about detectors, runs, jobs, calibrations and exports."""
