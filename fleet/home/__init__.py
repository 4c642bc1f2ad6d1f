"""The home folder, which holds everything that venom-fleet keeps."""

from .embedded_registry import sqlite_url
from .folder import HOME_VARIABLE, Home, home_path

__all__ = ["HOME_VARIABLE", "Home", "home_path", "sqlite_url"]
