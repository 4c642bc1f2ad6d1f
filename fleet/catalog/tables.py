"""Every table of the catalog, for Alembic and for mappers that refer to each other by name."""

from . import calibrations, detectors, exports, jobs, nights, overrules, runs
from .base import Base

__all__ = ["calibrations", "detectors", "exports", "jobs", "metadata", "nights", "overrules", "runs"]

metadata = Base.metadata
