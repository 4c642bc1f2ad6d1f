"""`study`: the trials of `model.studies` fanned out over Ray, written to a folder and logged to MLflow."""
