"""The built-in cases: NAME.toml is a case, and KIND.py builds the model of that `model.kind`."""

from pathlib import Path

FOLDER = Path(__file__).parent


def built_in_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}
