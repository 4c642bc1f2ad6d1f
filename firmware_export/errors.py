"""Why an image cannot be made or used."""


class ImageError(Exception):
    """The message names the file, board or channel, what is wrong and what to do."""
