"""Finite-element models: meshes, unknowns, sensors and forms on DOLFINx."""

import dlr_hpc.stack  # noqa: F401  (DOLFINx can be imported only after it)
