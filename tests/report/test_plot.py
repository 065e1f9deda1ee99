import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from dlr_hpc.report import colours
from dlr_hpc.report.axis import Axis
from dlr_hpc.report.labels import labelled, symbol
from dlr_hpc.report.plot import Panel, figure

SVG = "{http://www.w3.org/2000/svg}"
PLAIN = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-")


def drawn(panel, colour):
    tree = ElementTree.fromstring(figure([panel]))
    path = next(p for p in tree.iter(f"{SVG}path") if p.get("stroke") == colour)
    return tree, np.array(path.get("d")[1:].split(), float).reshape(-1, 2)


@given(st.floats(-10, 10), st.floats(-7, 1), st.integers(-30, 30), st.integers(3, 10))
def test_a_tick_says_the_value_at_its_place(centre, width, exponent, most):
    low, high = centre * 10.0**exponent, (centre + 10**width) * 10.0**exponent
    ticks, label = Axis(limits=(low, high)).ticks(most)
    factor = 10.0 ** int(label.removeprefix("×10").translate(PLAIN) or 0)
    assert 3 <= len(ticks) <= max(most + 1, 7)
    for share, words in ticks:
        assert -1e-5 <= share <= 1 + 1e-5
        value = float(words.translate(PLAIN)) * factor
        assert (value - low) / (high - low) == pytest.approx(share, abs=1e-5)


def test_ticks_of_a_logarithmic_axis():
    ticks, _ = Axis(limits=(1e-6, 1e-2), log=True).ticks(5)
    assert ticks == [(0, "10⁻⁶"), (0.25, "10⁻⁵"), (0.5, "10⁻⁴"), (0.75, "10⁻³"), (1, "10⁻²")]
    ticks, label = Axis(limits=(1.5e-4, 1.5e-3), log=True).ticks(5)
    assert ([words for _, words in ticks], label) == (["2", "5", "10"], "×10⁻⁴")
    assert ticks[0][0] == pytest.approx(np.log10(2 / 1.5))


def test_a_line_passes_through_the_ticks_of_its_values():
    panel = Panel(Axis(), Axis())
    panel.line(np.array([0, 1, 1.5, 2]), np.array([100, 300, np.nan, 200]), colours.GREEN)
    tree, points = drawn(panel, colours.GREEN)
    places = {t.text: (float(t.get("x")), float(t.get("y"))) for t in tree.iter(f"{SVG}text")}
    assert points[:, 0] == pytest.approx([places[x][0] for x in ("0.0", "1.0", "2.0")], abs=0.11)
    # A label's baseline is 4 below its tick.
    assert points[:, 1] == pytest.approx(
        [places[y][1] - 4 for y in ("100", "300", "200")], abs=0.11
    )
    assert points[1, 1] < points[0, 1]


def test_a_long_line_is_thinned_but_keeps_its_spikes():
    y = np.zeros(100_000)
    y[[31_234, 77_777]] = 1, -1
    panel = Panel(Axis(), Axis(limits=(-1, 1)))
    panel.line(np.arange(len(y)), y, colours.GREEN)
    _, points = drawn(panel, colours.GREEN)
    assert len(points) < 1100
    assert (points[:, 1].min(), points[:, 1].max()) == (0, 2 * points[0, 1])


@given(st.lists(st.tuples(st.floats(), st.floats()), max_size=6), st.text(), st.booleans())
def test_any_numbers_and_any_text_make_a_valid_figure(pairs, words, log):
    x, y = np.array(pairs).reshape(-1, 2).T
    panel = Panel(Axis(words, words), Axis(words, log=log), words)
    panel.line(x, y, colours.BLUE, words)
    panel.band(x, y, -y, colours.BLUE)
    panel.points(x, y, colours.BLUE)
    for value in y:
        panel.rule(value, colours.BLACK)
    for element in ElementTree.fromstring(figure([panel])).iter():
        assert not re.search("nan|inf", " ".join(element.attrib.values()))


@pytest.mark.parametrize("shade", [None, np.ones((2, 3))])
def test_a_raster_has_its_first_row_at_the_bottom_and_is_clear_outside(shade):
    address = colours.png(colours.VIRIDIS, np.array([[0, 0, 1], [np.nan, 1, 7]]), shade)
    file = io.BytesIO(base64.b64decode(address.partition(",")[2]))
    pixels = np.array(Image.open(file).convert("RGBA"))
    dark, bright = [68, 1, 84, 255], [253, 231, 37, 255]
    assert pixels[1].tolist() == [dark, dark, bright]
    assert pixels[0, 0, 3] == 0 and pixels[0, 1:].tolist() == [bright, bright]


def test_labels():
    assert list(map(symbol, ["beta_13", "lambda", "beta_x", "k_1"])) == [
        "β₁₃",
        "λ",
        "beta_x",
        "k_1",
    ]
    assert labelled("u", "1/µm²", -3) == "u (10⁻³/µm²)"
    assert labelled("β", "Pa/m", 6) == "β (10⁶ Pa/m)"
