"""The errors that faultloc raises on purpose. Each message names the cause and the remedy."""


class FaultlocError(Exception):
    """A problem that the user can mend. `slug` is a stable name for its kind."""

    exit_status = 2

    def __init__(self, message: str, slug: str = "bad-input") -> None:
        super().__init__(message)
        self.slug = slug


class InputError(FaultlocError):
    """Bad usage, or a file that cannot be read or written."""


class CollectionError(FaultlocError):
    """The tests could not be run, or ran none of the project's code."""

    exit_status = 3
