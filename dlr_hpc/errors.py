"""The two ways in which a run ends early with a message instead of a traceback."""


class InputError(Exception):
    """Bad input (exit status 2). The message gives the file, the place and the remedy.

    If the fault is in a setting, give its `key`, such as ``"time.step"`` or
    ``"observations.sensors[2].at"``: the run then puts the file and line before the message.
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class RunError(Exception):
    """A run that cannot go on (exit status 1). The message gives the cause and the remedy."""
