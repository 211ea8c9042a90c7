"""An error that the command must know without importing pandas."""


class NoTable(ValueError):
    """A file or a sheet holds no table of numbers, as one of notes does."""
