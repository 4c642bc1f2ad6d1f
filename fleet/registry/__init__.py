"""The MLflow registry, which mirrors the catalog and can be rebuilt from it."""
