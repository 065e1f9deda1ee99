"""The releases of DOLFINx that ``compat.py`` serves. ``./dev`` runs this file's check too."""

import re

from dlr_hpc.errors import InputError

_SUPPORTED = ((0, 5), (0, 9), (0, 10), (0, 11))


def supported_release(version: str) -> tuple[int, ...]:
    """Such as (0, 9) for "0.9.0.post1". Any other fails sooner or later, so it is refused."""
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if release not in _SUPPORTED:
        *earlier, last = (f"{major}.{minor}" for major, minor in _SUPPORTED)
        raise InputError(
            f"DOLFINx {version} is not supported: dlr-hpc works with {', '.join(earlier)} and "
            f"{last}. Load one of those; or, in a checkout, run ./dev, which then installs its own."
        )
    return release
