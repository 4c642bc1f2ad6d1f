"""Every table of the catalog, for Alembic and for mappers that refer to each other by name."""

from . import detectors, runs
from .base import Base

__all__ = ["detectors", "metadata", "runs"]

metadata = Base.metadata
