"""Whole runs of `arteries` at low rank and at full order, side by side, and whether they agree.

    ./dev python benchmarks/arteries_whole.py [KEY=VALUE...]

It takes about five minutes, and most of an hour with filter.particles=1000.
"""

import sys

from comparisons.arteries import whole_experiment

if __name__ == "__main__":
    found = whole_experiment(*sys.argv[1:])
    print(found.markdown())
    raise SystemExit(not all(agreement.holds for agreement in found.agreements))
