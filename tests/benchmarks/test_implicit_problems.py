import pytest
from implicit import PROBLEMS, run


@pytest.mark.slow
def test_a_sample_that_begins_anew_may_settle_before_auto_gives_up_on_it():
    """A new W starts the sample again, and its stiffest particle then needs several rounds."""
    notes = run(PROBLEMS["nonlinear"](), "auto").summary["notes"]
    assert not [note for note in notes if "full order" in note]
