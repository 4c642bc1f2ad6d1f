"""A cooldown as a static web page, which opens from disk and asks nothing of the network."""

from .writing import write_report

__all__ = ["write_report"]
