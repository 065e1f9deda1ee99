"""Network and inlet files: what they mean, and what is said of a bad one."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlr_hpc.errors import InputError
from dlr_hpc.models.arteries import read_network
from dlr_hpc.resources import shipped

NETWORK = """\
project_name: fork
blood:
  rho: 1060.0
  mu: 4.0e-3
network:
  - label: trunk
    sn: 1
    tn: 2
    L: 0.1
    E: 700.0e3
    R0: 4e-3
    h0: 0.4e-3
  - label: left
    sn: 2
    tn: 3
    L: 0.05
    E: 400000
    Rp: 0.003
    Rd: 0.002
    gamma profile: 9
    R1: 2.5e9
    Cc: 1e-10
  - label: right
    sn: 2
    tn: 4
    L: 0.06
    beta: 1.2e7
    A0: 2.0e-5
    Rt: 0.5
"""
INLET = "0 1e-6\n0.2 5e-6\n0.8 1e-6\n"


def read(folder, old="", new="", inlet=INLET, encoding="utf-8"):
    assert old in NETWORK
    (folder / "fork_inlet.dat").write_text(inlet)
    (folder / "fork.yaml").write_bytes(NETWORK.replace(old, new).encode(encoding))
    return read_network(folder / "fork.yaml")


def test_the_keys_mean_what_they_do_in_openbf(tmp_path):
    network = read(tmp_path)
    trunk, left, right = network.vessels
    root, beta = trunk.wall(0.5)
    assert beta * root == pytest.approx(4 / 3 * 700e3 * 0.1)
    assert trunk.friction == pytest.approx(8 * np.pi * 4e-3 / 1060)
    assert left.friction == pytest.approx(22 * np.pi * 4e-3 / 1060)
    # At 2 mm the usual wall is 0.2315 radii thick, so c = 7.631 m/s and ρc/A = 6.437e8.
    assert left.outlet.proximal == 2.5e9
    assert left.outlet.distal == pytest.approx(2.5e9 - 6.437e8, rel=1e-4)
    assert right.wall(0.3) == pytest.approx((np.sqrt(2e-5), 1.2e7))
    assert right.outlet.reflection == 0.5
    assert network.junctions == "openbf"
    assert [network.inlet(t) for t in (0.1, -0.3, 1.8, -1e-20)] == pytest.approx(
        [3e-6, 3e-6, 5e-6, 1e-6]
    )


@pytest.mark.parametrize(
    ("new", "resistances"),
    [
        ("R1: 2.5e9\n    outlet: wk2", (0, 2.5e9)),
        ("R2: 2.5e9", (0, 2.5e9)),
        ("R1: 1e8\n    R2: 2e9\n    outlet: wk3", (1e8, 2e9)),
        ("R1: 1e8\n    R2: 2e9\n    inlet_impedance_matching: true", (6.437e8, 2.1e9 - 6.437e8)),
    ],
)
def test_kinds_of_windkessel(tmp_path, new, resistances):
    outlet = read(tmp_path, "R1: 2.5e9", new).vessels[1].outlet
    assert (outlet.proximal, outlet.distal) == pytest.approx(resistances, rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "utf-8-sig"),
        ("project", "---\n# 5 µm\nproject", "cp1252"),
        ("", "", "utf-16"),
        ("    L:", "\t\tL:", "utf-8"),
        ("E: 700.0e3", "E: '7E5'", "utf-8"),
        ("Rt: 0.5", "outlet: Rt\n    Rt: 0.5", "utf-8"),
        ("E: 400000", "E: 400_000\n    Pext:\n    to_save: false", "utf-8"),
        ("    sn: 2\n", "    <<: {sn: 2, L: 9}\n", "utf-8"),
    ],
)
def test_a_file_as_people_save_it(tmp_path, old, new, encoding):
    saved, clean = read(tmp_path, old, new, encoding=encoding), read(tmp_path)
    for a, b in zip(saved.vessels, clean.vessels, strict=True):
        assert vars(a) | {"place": ""} == vars(b) | {"place": ""}


@given(st.floats(1e-3, 9.0), st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}", '"{!r}"']))
def test_numbers_survive_any_spelling(tmp_path, length, spelling):
    assert read(tmp_path, "L: 0.1", "L: " + spelling.format(length)).vessels[0].length == length


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("L: 0.05", "L: -0.05", r"line 16: vessel 'left' has L: -0.05, which must be positive"),
        ("L: 0.05", "L: 0,05", r"line 16: vessel 'left' has L: '0,05'. Write a number"),
        ("L: 0.05", "L: .nan", r"line 16: vessel 'left' .* Write a number"),
        ("L: 0.05", "L: 1e999", r"line 16: vessel 'left' .* Write a number"),
        ("L: 0.05", "L: 50", r"line 13: vessel 'left' is 50 m long .* in metres"),
        ("    L: 0.05\n", "", r"line 13: vessel 'left' has no L"),
        ("    Rt: 0.5\n", "", r"line 23: vessel 'right' ends at node 4 with no outlet"),
        ("sn: 2\n    tn: 4", "sn: 7\n    tn: 4", r"line 23: vessel 'right' .* is disconnected"),
        ("sn: 2\n    tn: 4", "sn: 4\n    tn: 2", r"vessel 'right' starts at node 4, which no"),
        ("tn: 4", "tn: 2", r"vessel 'right' starts and ends at node 2"),
        ("tn: 4", "tn: 1", r"no inlet"),
        ("tn: 4", "tn: 4.5", r"line 25: vessel 'right' .* whole number"),
        ("h0: 0.4e-3", "Rt: 0", r"line 6: vessel 'trunk' has an outlet, but another vessel"),
        ("h0:", "ho:", r"line 12: vessel 'trunk' has the unknown key 'ho'"),
        ("gamma profile", "gama_profile", r"line 20: .* Did you mean 'gamma_profile'"),
        ("Rt: 0.5", "Rt: 1.5", r"line 29: vessel 'right' .* from -1 to 1"),
        ("Rt: 0.5", "Rt: 0.5\n    Cc: 1e-9", r"vessel 'right' has both a reflection"),
        ("R1: 2.5e9", "R1: 2.5e7", r"line 21: vessel 'left' has no R2.* impedance"),
        ("    Cc: 1e-10\n", "", r"vessel 'left' has no Cc"),
        ("beta: 1.2e7", "beta: 1.2e7\n    E: 1e5", r"vessel 'right' .* either E or beta"),
        ("label: right", "label: left", r"line 23: vessel 'left' has the label of an earlier"),
        ("  - label: right", "    label: right", r"line 23: vessel 2 has 'label' twice"),
        ("h0: 0.4e-3", "visco-elastic: true", r"line 12: vessel 'trunk' is visco-elastic"),
        ("    tn: 3", "   tn: 3", r"line 15: this is not YAML"),
        ("  rho: 1060.0\n", "", r"'blood' has no rho"),
        ("name: fork", "name: frok", r"line 1: .* Did you mean 'fork_inlet.dat'"),
        ("blood:", "blood: &b\n  <<: *b", r"must be a table"),
        (NETWORK, "# nothing\n", r"is empty"),
        ("network:", "---\nnetwork:", r"one YAML document"),
        (NETWORK, "[" * 5000, r"not YAML"),
        (NETWORK, "0 1\n1 2\n", r"must be a table"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_network_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=r"fork\.yaml.*" + message):
        read(tmp_path, old, new)


@pytest.mark.parametrize(
    ("inlet", "message"),
    [
        ("0 1e-6\n", "two or more rows"),
        ("0 1e-6\n0.5 2e-6\n0.2 3e-6\n0.8 1e-6\n", "goes back from 0.5 to 0.2 in row 3"),
        ("0 10\n0.4 300\n0.8 10\n", r"vessel 'trunk' cannot carry .* m³/s"),
        ("0 1e-6\n200 5e-6\n800 1e-6\n", "period of 800 s.* seconds"),
        ("0 1e-6\n0.2 oops\n0.8 1e-6\n", r"fork_inlet.dat, line 2"),
    ],
)
def test_a_bad_inlet_is_named(tmp_path, inlet, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, inlet=inlet)


def test_a_traced_inlet_is_sorted_and_closed(tmp_path):
    network = read(tmp_path, inlet="t,Q\n0.1,3e-6\n0.402,5e-6\n0.4,4e-6\n0.8,1e-6\n")
    assert [network.inlet(t) for t in (0.05, 0.401)] == pytest.approx([2e-6, 4.5e-6])
    assert "steps back" in network.notes[0]


@pytest.mark.parametrize(
    ("new", "warning", "note"),
    [
        ("gamma_profile: 9", "", ""),
        ("gamma profile: 2", "", ""),
        ("gamma profile: 9", "line 13, vessel 'left': 'gamma profile' is used", ""),
        ("outlet: wk3", "", ""),
        ("outlet: wk2", "openBF ignores the key", ""),
        ("inlet_impedance_matching: true", "", "matched once"),
        ("inlet impedance matching: true", "write inlet_impedance_matching", "matched once"),
        ("Pext: 100", "", "Pext changes"),
    ],
)
def test_what_openbf_reads_otherwise_is_said(tmp_path, new, warning, note):
    old = NETWORK[NETWORK.index("gamma profile") : NETWORK.index("    Rt")]
    theirs = old.replace("gamma profile: 9", new).replace("beta: 1.2e7", "E: 4e5")
    network = read(tmp_path, old, theirs.replace("A0: 2.0e-5", "R0: 2e-3"))
    taper, *others = network.notes
    assert "vessel 'left': the radius at rest goes linearly" in taper
    assert [note in text for text in others] == [True] * bool(note)
    assert [warning in text for text in network.warnings] == [True] * bool(warning)


def test_the_55_arteries_are_the_papers_table(public_data):
    network = read_network(shipped("meshes/arteries55.yaml"))
    with (public_data / "arteries55.csv").open() as file:
        rows = list(csv.DictReader(file))
    for vessel, row in zip(network.vessels, rows, strict=True):
        root, beta = vessel.wall(0.5)
        expected = [float(row[key]) for key in ("length_m", "area_m2", "beta")]
        np.testing.assert_allclose([vessel.length, root**2, beta], expected, rtol=1e-14)
        assert vessel.start == (
            network.vessels[int(row["parent"]) - 1].stop if row["parent"] else 1
        )
    assert sorted(map(len, network.nodes.values())) == [1] * 29 + [3] * 27
