"""What a user configures: the settings of a home, and recipes."""

from .reading import SETTINGS_FILE, SETTINGS_VARIABLE, Settings, settings_file

__all__ = ["SETTINGS_FILE", "SETTINGS_VARIABLE", "Settings", "settings_file"]
