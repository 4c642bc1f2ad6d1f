"""Revisions of the catalog's schema, named `NNNN_subject.py` with `revision = "NNNN"`."""
