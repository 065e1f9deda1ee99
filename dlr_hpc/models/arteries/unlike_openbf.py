"""Where a network file means something else here than in openBF 2.8, in words for the user."""

from collections.abc import Sequence

from dlr_hpc.models.arteries.network import Network
from dlr_hpc.models.arteries.yaml_table import Table


def keys_it_ignores(tables: Sequence[Table]) -> list[str]:
    """A sentence for each kind of key that changes our result and not openBF's."""
    matching = "inlet_impedance_matching"
    return _sentences(
        {
            "'gamma profile' is used, while openBF ignores that spelling and takes 2. For both to "
            "agree, write gamma_profile.": [
                t for t in tables if t.respelt("gamma_profile") and t.number("gamma_profile") != 2
            ],
            "the impedance is matched, while openBF ignores that spelling of the key. For both to "
            f"agree, write {matching}.": [
                t for t in tables if t.respelt(matching) and t.flag(matching)
            ],
            "'outlet: wk2' gives a Windkessel of two elements, while openBF ignores the key and "
            "takes three, with R2 = R1 − impedance. For both to agree, remove the key.": [
                t for t in tables if "outlet" in t and t.text("outlet").lower() == "wk2"
            ],
        }
    )


def physics_that_differs(network: Network, tables: Sequence[Table]) -> list[str]:
    """A sentence for each part of the model that no key can make alike."""
    vessels = network.vessels
    steps = [
        tables[ends[0].vessel]
        for ends in network.nodes.values()
        if len({vessels[end.vessel].external_pressure for end in ends}) > 1
    ]
    return _sentences(
        {
            "the radius at rest goes linearly from Rp to Rd; in openBF 2.8 it stays near Rp.": [
                t for t, v in zip(tables, vessels, strict=True) if v.radii[0] != v.radii[1]
            ],
            "the impedance is matched once, at rest; openBF matches it at every step.": [
                t for t in tables if t.flag("inlet_impedance_matching")
            ],
            "Pext changes at a junction, whose pressure includes it; openBF's does not.": steps,
        }
    )


def _sentences(found: dict[str, list[Table]]) -> list[str]:
    return [
        f"{tables[0].place}, {tables[0].subject}"
        + f" and {len(tables) - 1} more" * (len(tables) > 1)
        + f": {sentence}"
        for sentence, tables in found.items()
        if tables
    ]
