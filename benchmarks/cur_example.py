"""The two-species example, whose reaction is sampled, at low rank beside full order.

./dev python benchmarks/cur_example.py [--end 1.5]
"""

import argparse
import runpy
import time
from pathlib import Path

import dlr_hpc

EXAMPLE = Path(__file__).parents[1] / "examples" / "two_species.py"
TARGET = 5.0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--particles", type=int, default=500)
    parser.add_argument("--mesh-size", type=float, default=0.01, help="0.01 is 20,402 unknowns")
    parser.add_argument("--end", type=float, default=0.5, help="1.5 is the whole example")
    options = parser.parse_args()

    build = runpy.run_path(str(EXAMPLE))["build"]
    results = []
    for rank in (10, "full"):
        started = time.process_time()
        result = dlr_hpc.estimate(
            build,
            model={"mesh_size": options.mesh_size},
            time={"end": options.end},
            filter={"rank": rank, "particles": options.particles},
        )
        summary = result.summary
        print(
            f"rank {rank}: {summary['unknowns']} unknowns, {summary['steps']} steps, filter "
            f"{summary['seconds']['filter']:.1f} s (all CPU {time.process_time() - started:.1f} s)"
        )
        results.append(result)

    low, full = results
    agree = True
    for name, wanted in full.parameters.items():
        found = low.parameters[name]
        gap, spread = abs(found.mean - wanted.mean) / wanted.std, found.std / wanted.std
        agree &= gap < 0.2 and abs(spread - 1) < 0.1
        print(f"{name}: means {gap:.4f} standard deviations apart, spreads in ratio {spread:.4f}")
    ratio = full.summary["seconds"]["filter"] / low.summary["seconds"]["filter"]
    print(f"low rank is {ratio:.1f} times as fast (target {TARGET:g})")
    return 0 if agree and ratio >= TARGET else 1


if __name__ == "__main__":
    raise SystemExit(main())
