"""Fields: on a line, on a plane, on a body's surface and on a network."""

from collections.abc import Mapping, Sequence

import numpy as np

from dlr_hpc.io.pictures import Picture
from dlr_hpc.report import colours
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.colours import BLACK, BLUE, DIVERGING, GREY, MAGMA, VERMILION, VIRIDIS
from dlr_hpc.report.labels import shortened, symbol
from dlr_hpc.report.page import captioned
from dlr_hpc.report.plot import DASHED, ColourBar, Frame, Panel, figure, image, numbers, text
from dlr_hpc.report.stored import StoredRun

_MOST_NAMED, _MOST_MARKED = 12, 300
# A domain that is longer than this many times its width is stretched.
_THINNEST = 8
_SENSOR = '<circle cx="{:.1f}" cy="{:.1f}" r="3.6" fill="#fff" stroke="#000" stroke-width="1.3"/>'
_PARAMETER = f'<path d="M{{:.1f}} {{:.1f}}m0 -5l5 5l-5 5l-5 -5Z" fill="{VERMILION}" stroke="#fff"/>'


def field_figures(run: StoredRun, prefix: str = "") -> list[str]:
    """The identified coefficients, and then the state."""
    units = run.setting("model", "units") or {}
    when = f"t = {run.picture_time:.6g} {run.setting('time', 'unit') or ''}".strip()
    parts = []
    for picture in sorted(run.pictures, key=lambda picture: picture.role):
        name, unit = symbol(picture.name), units.get(picture.name)
        if picture.kind == "line":
            svg = figure(_profile(picture, unit, units.get("length")), 2, 260)
        else:
            panels = _maps(picture, unit, units.get("length"))
            svg = map_figure(picture, panels, 2 if len(panels) == 4 else 3)
        caption = f"{name} at {when}."
        if picture.role == "coefficient":
            caption = f"The identified field {name} at the mean parameters, at {when}."
        caption += {
            "surface": " The surface of the body, seen from above the corner of low x and y.",
            "network": " Lengths are true, directions are a sketch, and widths follow the radius.",
        }.get(picture.kind, "")
        parts.append(captioned(svg, f"{prefix}field {picture.name}", caption))
    return parts


def _profile(picture: Picture, unit: str | None, length: str | None) -> list[Panel]:
    x, mean, std = picture.geometry["x"], picture.layers["mean"], picture.layers["std"]
    along, name = (
        Axis(picture.axes[0], None if picture.axes == ("index",) else length),
        picture.name,
    )
    values = Panel(along, Axis(symbol(name), unit), "Estimate")
    values.band(x, mean - 2 * std, mean + 2 * std, BLUE, "mean ± 2 standard deviations", 0.25)
    values.line(x, mean, BLUE, "mean")
    spread = Panel(along, Axis("", unit), "Spread")
    spread.y.hold(0)
    spread.line(x, std, VERMILION, "standard deviation")
    if (true := picture.layers.get("true")) is not None:
        values.line(x, true, BLACK, "truth", DASHED, 1.2)
        spread.line(x, abs(mean - true), GREY, "|mean − truth|", width=1.2)
        spread.title = "Spread and error"
    if picture.sensors:
        at = np.array(list(picture.sensors.values()))[:_MOST_MARKED, 0]
        spread.points(at, np.zeros(len(at)), BLACK, "sensor", 4)
    return [values, spread]


def _maps(picture: Picture, unit: str | None, length: str | None) -> list[Panel]:
    mean, std, true = (picture.layers.get(name) for name in ("mean", "std", "true"))
    name = symbol(picture.name)

    def panel(title: str, values: np.ndarray, bar: ColourBar, marks: bool = False) -> Panel:
        return map_panel(picture, values, f"{name}: {title}", bar, length, marks)

    assert mean is not None and std is not None
    shared = colour_bar([mean] if true is None else [mean, true], unit)
    panels = [panel("estimate", mean, shared, marks=True)]
    spread = panel("standard deviation", std, colour_bar([std, np.zeros(1)], unit, MAGMA))
    if true is None:
        return [*panels, spread]
    error = panel("estimate − truth", mean - true, colour_bar([mean - true], unit, DIVERGING))
    if picture.role == "coefficient":
        return [*panels, panel("truth", true, shared), spread, error]
    return [*panels, spread, error]


def colour_bar(
    layers: Sequence[np.ndarray], unit: str | None = None, scale: np.ndarray = VIRIDIS
) -> ColourBar:
    """One that holds all the layers; a diverging one is centred on zero."""
    axis = Axis("", unit)
    for layer in layers:
        axis.hold(layer)
        if scale is DIVERGING:
            axis.hold(-layer)
    return ColourBar(scale, axis)


def map_figure(picture: Picture, panels: Sequence[Panel], columns: int) -> str:
    across, up = np.diff(panels[0].x.span())[0], np.diff(panels[0].y.span())[0]
    if across > 2.2 * up:
        return figure(panels, 1, float(np.clip(80 + 640 * up / across, 170, 330)), 800)
    width = 350 if min(columns, len(panels)) > 2 else 440
    if panels[0].bare:
        return figure(
            panels, columns, float(np.clip(40 + (width - 90) * up / across, 200, 480)), width
        )
    return figure(
        panels, columns, float(np.clip(72 + (width - 140) * up / across, 200, 420)), width
    )


def map_panel(
    picture: Picture,
    values: np.ndarray,
    title: str,
    bar: ColourBar,
    length: str | None = None,
    marks: bool = False,
) -> Panel:
    """`values` on the picture's plane, surface or network."""
    shares = bar.axis.shares(values)
    if picture.kind == "network":
        panel = _network(picture.geometry, colours.colours(bar.scale, shares), title)
    else:
        x, y = picture.geometry["x"], picture.geometry["y"]
        left, right = x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2
        bottom, top = y[0] - (y[1] - y[0]) / 2, y[-1] + (y[1] - y[0]) / 2
        across, up = picture.axes or ("", "")
        panel = Panel(
            Axis(across, length, (left, right)),
            Axis(up, length, (bottom, top)),
            title,
            same_scale=1 / _THINNEST < (right - left) / (top - bottom) < _THINNEST,
            bare=picture.kind == "surface",
        )
        address = colours.png(bar.scale, shares, picture.geometry.get("shade"))
        panel.add(lambda frame: image(address, 0, 0, frame.width, frame.height))
    panel.colour_bar = bar
    if marks:
        add_marks(panel, picture)
    return panel


def _network(geometry: Mapping[str, np.ndarray], paints: Sequence[str], title: str) -> Panel:
    ends, radius = geometry["ends"], geometry["radius"]
    low, high = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
    # A single vessel has no width of its own.
    room = np.maximum(0.04 * (high - low).max(), (0.5 * (high - low).max() - (high - low)) / 2)
    x, y = (Axis(limits=limits) for limits in zip(low - room, high + room, strict=True))
    panel = Panel(x, y, title, same_scale=True, bare=True)
    widths = (1 + 6 * radius / radius.max()).round(1)

    def draw(frame: Frame) -> str:
        lines = zip(frame(ends[..., 0], ends[..., 1]), paints, widths, strict=True)
        paths = [(f'<path d="M{numbers(line)}"', paint, width) for line, paint, width in lines]
        # An outline keeps the palest colours visible on white.
        under = "".join(f'{path} stroke-width="{width + 0.9:.1f}"/>' for path, _, width in paths)
        over = "".join(f'{path} stroke="{paint}" stroke-width="{w}"/>' for path, paint, w in paths)
        return f'<g stroke="#999" stroke-linecap="round">{under}{over}</g>'

    panel.add(draw)
    return panel


def tree_figure(picture: Picture) -> str:
    """A network alone, with its sensors and its parameters."""
    panel = _network(picture.geometry, [BLUE] * len(picture.geometry["radius"]), "")
    add_marks(panel, picture)
    return figure([panel], 1, 520, 520)


def add_marks(panel: Panel, picture: Picture) -> None:
    kinds = (("sensor", picture.sensors, _SENSOR), ("parameter", picture.parameters, _PARAMETER))
    places = [(at, name, shape) for _, marks, shape in kinds for at, name in _by_place(marks)]
    places = places[:_MOST_MARKED]
    panel.keys |= {label: shape.format(11, 0) for label, marks, shape in kinds if marks}

    def draw(frame: Frame) -> str:
        spots = [frame(*at) for at, _, _ in places]
        parts = [shape.format(*spot) for spot, (_, _, shape) in zip(spots, places, strict=True)]
        taken: list[tuple[float, float, float]] = []
        for (x, y), (_, name, _) in zip(spots, places, strict=True):
            if len(places) > _MOST_NAMED:
                break
            size = 6.0 * len(name)
            sides = [x + 7, x - 7 - size][:: 1 if x + size < frame.width + 4 else -1]
            choices = [(left, left + size, y + down) for down in (-4, 13, -17) for left in sides]
            free = (
                (a, b, c)
                for a, b, c in choices
                if a > -12 and not any(a < r and t < b and abs(c - h) < 12 for t, r, h in taken)
            )
            taken.append(chosen := next(free, choices[0]))
            at = (
                (chosen[0], chosen[2], name, "start")
                if chosen[0] > x
                else (x - 7, chosen[2], name, "end")
            )
            halo = ' font-size="11" stroke="#fff" stroke-width="3" stroke-opacity=".85"'
            parts += [text(*at, halo), text(*at, ' font-size="11"')]
        return "".join(parts)

    panel.add(draw, clipped=False)


def _by_place(marks: Mapping[str, Sequence[float]]) -> list[tuple[tuple[float, ...], str]]:
    """One label for each place: what the names there have in common, or else the first."""
    together: dict[tuple[float, ...], list[str]] = {}
    for name, at in marks.items():
        together.setdefault(tuple(at), []).append(name)
    labels = []
    for at, (first, *others) in together.items():
        stem = first.rpartition("_")[0]
        common = stem and others and all(name.startswith(stem + "_") for name in others)
        label = stem if common else symbol(first) + (", …" if others else "")
        labels.append((at, shortened(label, 24)))
    return labels
