"""The two ways in which a run ends early with a message instead of a traceback."""


class InputError(Exception):
    """Bad input (exit status 2). The message gives the file, the place and the remedy."""


class RunError(Exception):
    """A run that cannot go on (exit status 1). The message gives the cause and the remedy."""
