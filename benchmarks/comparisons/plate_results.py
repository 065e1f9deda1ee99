"""The stored trials of `rivals.py`, as medians over their seeds."""

from collections import defaultdict
from statistics import median

COLUMNS = {
    "mean error": ".3f",
    "spread error": ".1%",
    "counted runs": ".0f",
    "timed runs": ".1f",
    "seconds": ".3g",
    "plain seconds": ".3g",
    "set-up": ".2g",
}


def medians(trials: list[dict]) -> dict[str, dict[str, float]]:
    """By the settings, in words."""
    groups = defaultdict(list)
    for trial in trials:
        words = ", ".join(f"{key} = {value}" for key, value in trial["settings"].items())
        groups[words or "defaults"].append(trial)
    return {
        words: {key: median(trial[key] for trial in group) for key in COLUMNS if key in group[0]}
        for words, group in groups.items()
    }


def cost(row: dict[str, float]) -> float:
    """A rival's own algebra is free, as it all but is on a fine mesh."""
    return row.get("counted runs", row["timed runs"])


def table(trials: list[dict]) -> str:
    rows = sorted(medians(trials).items(), key=lambda item: cost(item[1]))
    keys = list(rows[0][1])
    lines = [["settings", *keys], ["---"] * (len(keys) + 1)]
    lines += [[words, *(format(row[key], COLUMNS[key]) for key in keys)] for words, row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
