"""Whole runs of `arteries` at low rank and at full order, side by side, and whether they agree.

    ./dev python benchmarks/arteries_whole.py [KEY=VALUE...] [--share 0.1]

It takes about five minutes, and most of an hour with filter.particles=1000. With --share, full
order takes only that share of the steps, spread evenly over the run.
"""

import argparse

from comparisons.arteries import whole_experiment

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--share", type=float, default=1.0)
    options = parser.parse_args()
    if not 0 < options.share <= 1:
        parser.error("--share must be above 0, and at most 1")
    found = whole_experiment(*options.overrides, share=options.share)
    print(found.markdown())
    raise SystemExit(not all(agreement.holds for agreement in found.agreements))
