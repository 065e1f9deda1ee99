"""The ways in which a run ends early with a message instead of a traceback."""

from collections.abc import Iterable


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


class Stopped(SystemExit):
    """A run that stopped early with a checkpoint. Uncaught, it ends a script with status 75."""

    STATUS = 75

    def __init__(self, message: str) -> None:
        super().__init__(self.STATUS)
        self.message = message

    def __str__(self) -> str:
        return self.message


class ParticleError(RunError):
    """A run that cannot go on because of one particle.

    A model sees only columns. Whoever handed it a subset of the particles calls `renumbered`.

    Attributes:
        template: the message, with ``{particle}`` where the number goes.
    """

    def __init__(self, template: str, particle: int) -> None:
        super().__init__(template, particle)
        self.template = template
        self.particle = particle

    def __str__(self) -> str:
        # Not str.format: the message may quote a user's name with braces in it.
        return self.template.replace("{particle}", str(self.particle))

    def renumbered(self, numbers: Iterable[int]) -> "ParticleError":
        """The same error, given the particle's number for each column."""
        return ParticleError(self.template, int(list(numbers)[self.particle]))
