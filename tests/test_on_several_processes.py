"""Run every test marked `mpi` again under mpiexec."""

import sys
from pathlib import Path

import pytest
from launch import launch

TESTS = Path(__file__).parent
MARK = "pytest.mark" + ".mpi"
MARKED = [path for path in TESTS.glob("*/**/test_*.py") if MARK in path.read_text()]
FOLDERS = sorted({path.relative_to(TESTS).parts[0] for path in MARKED})


@pytest.mark.timeout(660)
@pytest.mark.parametrize("processes", [2, 3])
@pytest.mark.parametrize("folder", FOLDERS)
def test_marked_tests(folder, processes):
    command = [sys.executable, "-m", "pytest", "-qx", "-m", "mpi", "-p", "no:cacheprovider"]
    result = launch(*command, TESTS / folder, processes=processes, cwd=TESTS.parent, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
