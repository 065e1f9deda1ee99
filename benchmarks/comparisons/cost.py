"""The time of a step against particles and unknowns, for ``benchmarks/plot_cost.py``."""

import numpy as np

from comparisons.findings import Findings
from comparisons.fisher_kpp_large import plain_twin
from comparisons.ours import OurFilter
from comparisons.timing import Entry, race

_PARTICLES = (20, 200, 2000)
_REFINEMENTS = range(4)
# Each curve passes through this point.
_USUAL_PARTICLES, _USUAL_REFINEMENT = 200, 2
_LARGEST_DENSE = 10**7  # entries
_ROUNDS, _BLOCK = 5, 14


def cost() -> Findings:
    """Low rank is timed from the start, basis and all. Full order then goes on for one step."""
    entries, points = {}, []
    for refine in _REFINEMENTS:
        problem, _ = plain_twin("model.mesh_size=0.05", f"model.refine={refine}")
        for particles in _PARTICLES if refine == _USUAL_REFINEMENT else [_USUAL_PARTICLES]:
            low = OurFilter(problem, particles=particles)
            entries[problem.model.layout.size, particles] = Entry(low, _BLOCK, warm_up=0)

    found = Findings("cost: fisher-kpp-large on coarser meshes", data={"points": points})
    for (size, particles), blocks in race(entries, _ROUNDS).items():
        seconds = {"low rank": float(blocks.mean())}
        if size * particles <= _LARGEST_DENSE:
            seconds["full order"] = entries[size, particles].contender.at_full_order().advance(1)
        for kind, step in seconds.items():
            points.append(
                {"filter": kind, "unknowns": size, "particles": particles, "seconds": step}
            )
            found.add_times({f"{kind}, {size:,} unknowns, P = {particles:,}": np.array([step])})
    found.notes.append(f"Low rank's is the mean of the first {_ROUNDS * _BLOCK} steps.")
    return found
