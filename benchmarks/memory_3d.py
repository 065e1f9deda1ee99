"""Peak memory of a 3D case with multigrid, on one process and on two.

./dev python benchmarks/memory_3d.py
"""

from pathlib import Path

from cluster_runs import simulated, start

SETTINGS = {
    "model.mesh": Path(__file__).absolute().parents[1] / "meshes" / "cube.geo",
    "model.mesh_size": 0.095,
    "model.refine": 3,
    "time.scheme": "semi-implicit",
    "time.step": 0.002,
    "time.end": 0.004,
    "filter.rank": 4,
    # The case's own sensors would move with the mesh.
    "observations.sensors": '[{name="a", at=[0.1, 0.5, 0.5]}, {name="b", at=[0.9, 0.5, 0.5]}]',
}

peaks = []
with simulated("heat", SETTINGS | {"model.refine": 0}) as file:
    for processes in (1, 2):
        summary = start("heat", SETTINGS | {"observations.file": file}, processes)()
        peaks.append(summary["largest_process_mb"])
        print(
            f"{summary['unknowns']:,} unknowns on {processes}: largest process {peaks[-1]} MB, "
            f"diffusivity {summary['parameters']['diffusivity']['mean']:.8f}",
            flush=True,
        )
print(f"two over one: {peaks[1] / peaks[0]:.0%} (target: at most 65%)")
