"""--overwrite replaces results, and nothing of the user's."""

import pytest

from dlr_hpc import InputError
from dlr_hpc.cli.main import main
from dlr_hpc.io.case.source import case_to_toml
from dlr_hpc.io.results.run_directory import RUN_FILES, SIMULATION_FILES, RunDirectory
from dlr_hpc.settings import Case


def overwrite(folder, patterns):
    directory = RunDirectory(folder, patterns, overwrite=True)
    directory.claim()
    directory.release()


@pytest.mark.parametrize("used_before", [False, True])
@pytest.mark.parametrize(
    ("name", "patterns"), [("case.toml", RUN_FILES), ("observations.csv", SIMULATION_FILES)]
)
def test_input_with_the_name_of_a_result_is_kept(tmp_path, name, patterns, used_before):
    if used_before:
        overwrite(tmp_path, patterns)
    (tmp_path / name).write_text("# mine")
    for options in ([False, False], [True, False], [False, True]):
        with pytest.raises(InputError, match=f"{name} is your own file"):
            RunDirectory(tmp_path, patterns, *options)
    assert main(["report", str(tmp_path)]) == 2


def test_a_run_that_was_killed_at_once_can_be_reported_and_replaced(tmp_path):
    overwrite(tmp_path, RUN_FILES)
    (tmp_path / "case.toml").write_text(case_to_toml(Case()))
    assert main(["report", str(tmp_path)]) == 0
    overwrite(tmp_path, RUN_FILES)
    assert not (tmp_path / "case.toml").exists()


def test_all_fields_go_and_their_namesakes_stay(tmp_path):
    results, others = ["fields.h5", "fields.pvtu", "fields_12.vtu"], ["fields.py", "fields_a.vtu"]
    for name in results + others:
        (tmp_path / name).touch()
    overwrite(tmp_path, RUN_FILES)
    assert sorted(path.name for path in tmp_path.glob("fields*")) == others
