"""Figures as compact SVG, which a page holds inline and a reader can save as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dlr_hpc.report import colours
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.labels import escape, shortened

PAGE_WIDTH = 1050
DASHED, DOTTED = "6 4", "1.5 3"
_LETTER = 6.9  # a generous mean width, at the figures' font size
_INK = "#222"


@dataclass(frozen=True)
class Frame:
    """Maps data to pixels from the top left corner of a panel's axes."""

    x: Axis
    y: Axis
    width: float
    height: float

    def __call__(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        across, down = self.width * self.x.shares(x), self.height * (1 - self.y.shares(y))
        return np.stack(np.broadcast_arrays(across, down), axis=-1)


class ColourBar(NamedTuple):
    scale: np.ndarray
    axis: Axis


def text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(words)}</text>'


def _upright(x: float, y: float, words: str) -> str:
    return text(x, y, words, extra=f' transform="rotate(-90 {x:.1f} {y:.1f})"')


def numbers(points: np.ndarray) -> str:
    return " ".join(map(str, points.round(1).ravel().tolist()))


def _stroke(path: str, colour: str, width: float, dash: str = "", extra: str = "") -> str:
    dashes = f' stroke-dasharray="{dash}"' if dash else ""
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{dashes}{extra}/>'


def _known(points: np.ndarray) -> np.ndarray:
    return points[~np.isnan(points).any(axis=1)]


def _thinned(points: np.ndarray, width: float) -> np.ndarray:
    """A line's first and last point, and the highest and the lowest in each column of pixels."""
    if len(points) <= 2 * width:
        return points
    order = np.lexsort((points[:, 1], column := points[:, 0].astype(int)))
    starts = np.flatnonzero(np.diff(column[order], prepend=-np.inf))
    return points[np.unique(np.r_[0, order[starts], order[starts - 1], len(points) - 1])]


class Panel:
    """A pair of axes. Marks are drawn in the order of the calls, and leave out NaN.

    Attributes:
        same_scale: x and y are lengths, to be drawn without distortion.
        bare: no axes are drawn.
        keys: for the legend, a sample of each labelled mark.
    """

    def __init__(
        self, x: Axis, y: Axis, title: str = "", same_scale: bool = False, bare: bool = False
    ) -> None:
        self.x, self.y = replace(x, _held=[]), replace(y, _held=[], margin=y.margin or 0.06)
        self.title, self.same_scale, self.bare = title, same_scale, bare
        self.colour_bar: ColourBar | None = None
        self.keys: dict[str, str] = {}
        self._marks: list[Callable[[Frame], str]] = []
        self._on_top: list[Callable[[Frame], str]] = []

    def add(self, mark: Callable[[Frame], str], clipped: bool = True) -> None:
        (self._marks if clipped else self._on_top).append(mark)

    def line(
        self,
        x: np.ndarray,
        y: np.ndarray,
        colour: str,
        label: str = "",
        dash: str = "",
        width: float = 1.6,
    ) -> None:
        def draw(frame: Frame) -> str:
            points = _thinned(_known(frame(x, y)), frame.width)
            return _stroke(f"M{numbers(points)}", colour, width, dash) if len(points) else ""

        self._hold(x, y)
        self.add(draw)
        self.keys[label] = _stroke("M0 0h22", colour, max(width, 1.4), dash)

    def steps(self, x: np.ndarray, y: np.ndarray, colour: str, label: str, dash: str = "") -> None:
        """Each value holds until the next x."""
        self.line(np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1], colour, label, dash, 1.8)

    def band(
        self,
        x: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        colour: str,
        label: str = "",
        opacity: float = 0.2,
    ) -> None:
        def draw(frame: Frame) -> str:
            edges = [_thinned(_known(frame(x, y)), frame.width) for y in (low, high)]
            outline = np.vstack([edges[0], edges[1][::-1]])
            return f'<path d="M{numbers(outline)}Z"{fill}/>' if len(outline) else ""

        fill = f' fill="{colour}" fill-opacity="{opacity}"'
        self._hold(x, np.r_[low, high])
        self.add(draw)
        self.keys[label] = f'<path d="M0 -5h22v10h-22Z"{fill}/>'

    def points(
        self,
        x: np.ndarray,
        y: np.ndarray,
        colour: str,
        label: str = "",
        size: float = 5,
        opacity: float = 1,
    ) -> None:
        def draw(frame: Frame) -> str:
            places = _known(frame(x, y))
            path = "".join(f"M{a} {b}h.01" for a, b in places.round(1).tolist())
            return _stroke(path, colour, size, extra=style) if path else ""

        style = f' stroke-linecap="round" stroke-opacity="{opacity}"'
        self._hold(x, y)
        self.add(draw)
        self.keys[label] = _stroke("M11 0h.01", colour, max(size, 5), extra=style)

    def rule(
        self, at: float, colour: str, label: str = "", dash: str = DASHED, upright: bool = False
    ) -> None:
        """A line across the whole panel, at a value of y, or of x if `upright`."""

        def draw(frame: Frame) -> str:
            x, y = frame(at, at)
            path = f"M{x:.1f} 0v{frame.height:.1f}" if upright else f"M0 {y:.1f}h{frame.width:.1f}"
            return "" if "nan" in path else _stroke(path, colour, 1.2, dash)

        (self.x if upright else self.y).hold(at)
        self.add(draw)
        self.keys[label] = _stroke("M0 0h22", colour, 1.2, dash)

    def _hold(self, x: np.ndarray, y: np.ndarray | float) -> None:
        self.x.hold(x)
        self.y.hold(y)

    def margins(self, height: float) -> tuple[float, float]:
        """The room that the labels need to the left and to the right."""
        left = 10 if self.bare else 30 + _widest(self.y.ticks(_count(height - 60, 32))[0])
        return left, 56 + _widest(self.colour_bar.axis.ticks(5)[0]) if self.colour_bar else 16

    def svg(self, width: float, height: float, margins: tuple[float, float]) -> str:
        top, bottom = 26 if self.title else 10, 12 if self.bare else 44
        left, w, h = margins[0], width - sum(margins), height - top - bottom
        if self.same_scale:
            across, up = np.diff(self.x.span())[0], np.diff(self.y.span())[0]
            scale = min(w / across, h / up)
            left, w, h = left + (w - scale * across) / 2, scale * across, scale * up
        frame = Frame(self.x, self.y, w, h)
        title = shortened(self.title, int(width / 7.4))
        parts = [text(w / 2, -9, title, extra=' font-size="13" font-weight="bold"')] * bool(title)
        parts += [] if self.bare else [self._axes(w, h, margins[0], height)]
        # An inner <svg> clips without an id, so that any number of figures can share a page.
        parts += [f'<svg width="{w:.1f}" height="{h:.1f}">', *(m(frame) for m in self._marks)]
        parts += ["</svg>", *(mark(frame) for mark in self._on_top)]
        if self.colour_bar:
            parts.append(_colour_bar(self.colour_bar, w + 14, h))
        return f'<g transform="translate({left:.1f} {top})">{"".join(parts)}</g>'

    def _axes(self, w: float, h: float, left: float, height: float) -> str:
        y_ticks, y_label = self.y.ticks(
            _count(h, 52) if self.same_scale else _count(height - 60, 32)
        )
        x_ticks, x_label = self.x.ticks(_count(w, 52))
        if len(x_ticks) * (_widest(x_ticks) + 6) > w:
            x_ticks, x_label = self.x.ticks(_count(w, _widest(x_ticks) + 16))
        grid = "".join(f"M0 {h - h * at:.1f}h{w:.1f}" for at, _ in y_ticks)
        ticks = "".join(f"M0 {h - h * at:.1f}h-4" for at, _ in y_ticks)
        ticks += "".join(f"M{w * at:.1f} {h:.1f}v4" for at, _ in x_ticks)
        parts = [_stroke(grid, "#e9e9e9", 0.8)] * bool(grid and not self.colour_bar)
        parts.append(_stroke(f"M0 0V{h:.1f}H{w:.1f}{ticks}", _INK, 0.9))
        parts += [text(-7, h - h * at + 4, words, "end") for at, words in y_ticks]
        parts += [text(w * at, h + 17, words) for at, words in x_ticks]
        parts.append(text(w / 2, h + 34, shortened(x_label, int((w + 60) / 6))))
        parts.append(_upright(15 - left, h / 2, shortened(y_label, int(height / 6))))
        return "".join(parts)


def _count(length: float, each: float) -> int:
    return int(np.clip(length / each, 3, 10))


def _widest(ticks: list[tuple[float, str]]) -> float:
    return _LETTER * max((len(words) for _, words in ticks), default=0)


def image(address: str, x: float, y: float, width: float, height: float) -> str:
    box = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    return f'<image {box} preserveAspectRatio="none" xlink:href="{address}"/>'


def _colour_bar(bar: ColourBar, x: float, height: float) -> str:
    ticks, label = bar.axis.ticks(min(5, _count(height, 24)))
    parts = [image(colours.png(bar.scale, np.linspace(0, 1, 128)[:, None]), x, 0, 11, height)]
    parts += [text(x + 17, height * (1 - at) + 4, words, "start") for at, words in ticks]
    marks = "".join(f"M{x + 11:.1f} {height * (1 - at):.1f}h3" for at, _ in ticks)
    parts += [_stroke(marks, _INK, 0.9), _upright(x + 33 + _widest(ticks), height / 2, label)]
    return "".join(parts)


def _legend(keys: dict[str, str], width: float) -> tuple[str, float]:
    """Centred rows of keys, and their height."""
    rows: list[list[tuple[float, str, str]]] = []
    ends: list[float] = []
    for label, sample in keys.items():
        label = shortened(label, int(width / _LETTER) - 8)
        room = 46 + 0.88 * _LETTER * len(label)
        if not rows or ends[-1] + room > width:
            rows.append([])
            ends.append(0.0)
        rows[-1].append((ends[-1], sample, label))
        ends[-1] += room
    parts = [
        f'<g transform="translate({x + (width - end) / 2 + 9:.1f} {12 + 19 * number})">'
        f"{sample}{text(28, 4, label, 'start')}</g>"
        for number, (row, end) in enumerate(zip(rows, ends, strict=True))
        for x, sample, label in row
    ]
    return "".join(parts), 19 * len(rows) + 5 * bool(rows)


def figure(
    panels: Sequence[Panel], columns: int = 3, height: float = 225, width: float | None = None
) -> str:
    """Panels of this height and width in a grid, under their common legend."""
    columns = max(1, min(columns, len(panels)))
    width = width or PAGE_WIDTH / max(columns, 2)
    keys = {label: key for panel in panels for label, key in panel.keys.items() if label}
    legend, top = _legend(keys, columns * width)
    needs = np.array([panel.margins(height) for panel in panels])
    parts = [legend]
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        left = needs[column::columns, 0].max()
        right = needs[:, 1].max() if panel.colour_bar else needs[:, 1].min()
        body = panel.svg(width, height, (left, right))
        parts.append(
            f'<g transform="translate({column * width:g} {top + row * height:g})">{body}</g>'
        )
    w, h = round(columns * width), round(top + -(-len(panels) // columns) * height)
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
        f'width="{w}" height="{h}" viewBox="0 0 {w} {h}" role="img" font-size="12" fill="{_INK}" '
        'font-family="Helvetica, Arial, sans-serif" stroke-linejoin="round">'
        f'<rect width="{w}" height="{h}" fill="#fff"/>{"".join(parts)}</svg>'
    )
