"""The time of a step against particles and unknowns, for ``benchmarks/plot_cost.py``."""

import numpy as np

from comparisons.findings import Findings
from comparisons.ours import OurFilter, shared_problem
from comparisons.timing import Entry, race

_PARTICLES = (10, 30, 200, 1000, 10_000)
_REFINEMENTS = range(4)
# Each curve passes through this point.
_USUAL_PARTICLES, _USUAL_REFINEMENT = 200, 2
_LARGEST_DENSE = 10**7  # entries


def cost() -> Findings:
    entries, points = {}, {}
    for refine in _REFINEMENTS:
        mesh = "model.mesh_size=0.05", f"model.refine={refine}"
        problem = shared_problem("fisher-kpp-large", *mesh)
        size = problem.model.layout.size
        for particles in _PARTICLES if refine == _USUAL_REFINEMENT else [_USUAL_PARTICLES]:
            low = OurFilter(problem, particles=particles)
            low.advance(8)
            filters = {"low rank": Entry(low, 10)}
            if size * particles <= _LARGEST_DENSE:
                block = min(10, 1 + 10**6 // (size * particles))
                filters["full order"] = Entry(low.at_full_order(), block)
            for kind, entry in filters.items():
                name = f"{kind}, {size:,} unknowns, P = {particles:,}"
                entries[name] = entry
                points[name] = {"filter": kind, "unknowns": size, "particles": particles}

    seconds = race(entries, rounds=3)
    for name, point in points.items():
        if point["filter"] == "low rank":
            seconds[name] += entries[name].contender.refactoring
        point["seconds"] = float(np.median(seconds[name]))
    found = Findings(
        "cost: fisher-kpp-large on coarser meshes", data={"points": [*points.values()]}
    )
    found.add_times(seconds)
    return found
