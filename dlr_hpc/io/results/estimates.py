"""Estimates as people read them."""

import math
from collections.abc import Mapping
from typing import Any


def rounded(estimate: Mapping[str, float]) -> dict[str, str]:
    """A parameter's figures from ``summary.json``, rounded to two digits of its spread."""
    if not estimate["std"]:  # a fixed one
        return {key: f"{value:.8g}" for key, value in estimate.items()}
    size = max(abs(estimate["mean"]), estimate["std"])
    last = math.floor(math.log10(estimate["std"])) - 1
    style = spread_style = f"z.{min(max(-last, 0), 16)}f"
    if not 1e-4 <= size < 1e6:
        style, spread_style = f".{min(max(math.floor(math.log10(size)) - last, 1), 15)}e", ".1e"
    return {k: format(v, spread_style if k == "std" else style) for k, v in estimate.items()}


def estimates_table(summary: Mapping[str, Any]) -> str:
    rows = [["parameter", "mean", "std", "5%", "95%", *["true"] * ("twin" in summary)]]
    rows += [[name, *rounded(values).values()] for name, values in summary["parameters"].items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
