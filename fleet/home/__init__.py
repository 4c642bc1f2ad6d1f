"""The home folder, which holds everything that venom-fleet keeps."""

from .folder import HOME_VARIABLE, Home, home_path, sqlite_url

__all__ = ["HOME_VARIABLE", "Home", "home_path", "sqlite_url"]
