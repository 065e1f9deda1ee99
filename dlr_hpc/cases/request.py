"""What the function that builds a built-in model is given."""

from dataclasses import dataclass

from dlr_hpc.errors import InputError
from dlr_hpc.io.observations.measurements import Measurements
from dlr_hpc.settings import Case
from dlr_hpc.stack import MPI


@dataclass(frozen=True)
class Request:
    """`case` holds only what the user and the case file set: `Model.defaults` fills in the rest."""

    comm: MPI.Comm
    case: Case
    _read: Measurements | InputError | None = None

    @property
    def measurements(self) -> Measurements | None:
        """All columns of the observation files, as far as `case` says how to read them."""
        if isinstance(self._read, InputError):
            raise self._read
        return self._read
