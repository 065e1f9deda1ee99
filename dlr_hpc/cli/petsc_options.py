"""PETSc's options on our command line, such as ``-log_view`` or ``-ksp_type cg``. Needs no MPI."""

import os
import re
from collections.abc import Sequence

# Demanding an underscore keeps a mistyped ``-resume`` from vanishing into PETSc.
_OPTION = re.compile(r"-[a-z][a-z0-9]*_\w+|-info")
_NUMBER = re.compile(r"-\.?\d.*")


def split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our own words, and PETSc's. The word after an option is its value, unless it is an option."""
    ours: list[str] = []
    theirs: list[str] = []
    after_option = False
    for word in words:
        is_option = bool(_OPTION.fullmatch(word))
        is_value = after_option and (not word.startswith("-") or _NUMBER.fullmatch(word))
        (theirs if is_option or is_value else ours).append(word)
        after_option = is_option
    return ours, theirs


def export(words: Sequence[str]) -> None:
    """Hand them to PETSc, which must not have started yet. They win over PETSC_OPTIONS."""
    if words:
        quoted = [f'"{word}"' if " " in word else word for word in words]
        os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *quoted])
