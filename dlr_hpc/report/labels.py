"""Text on its way into a page or a figure."""

import html
import re

# What XML forbids, so that a saved figure with such a name in it would not open.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi omega"
)
_GREEK = dict(zip(_NAMES.split(), "αβγδεζηθκλμνξρστφω", strict=True))
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def escape(text: object) -> str:
    return html.escape(_FORBIDDEN.sub("\ufffd", str(text)))


def symbol(name: str) -> str:
    """θ₁ for ``theta_1``. Any other name stays as it is."""
    match = re.fullmatch(r"([a-z]+)(?:_([0-9]+))?", name)
    if not match or match[1] not in _GREEK:
        return name
    return _GREEK[match[1]] + (match[2] or "").translate(_LOWERED)


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_RAISED)


def labelled(name: str, unit: str | None, exponent: int = 0) -> str:
    """Such as "β₁ (10⁶ Pa/m)"."""
    unit = unit or ""
    if exponent:
        per = unit.removeprefix("1") if unit.startswith("1/") else f" {unit}"
        unit = power_of_ten(exponent) + per if unit else f"×{power_of_ten(exponent)}"
    return f"{name} ({unit})" if name and unit else name or unit


def shortened(text: str, most: int) -> str:
    """Cut in the middle, since names often differ only at their end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
