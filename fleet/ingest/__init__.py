"""From a lab's files to the pulse store and the catalog."""

from .report import IngestedRun, IngestReport
from .transaction import ingest

__all__ = ["IngestReport", "IngestedRun", "ingest"]
