"""The kernels under another compiler than the one that ./dev took."""

import shutil
import sys
from pathlib import Path

import nanobind
import pytest
from launch import launch

# The newest: 19, unlike 14, leaves undefined a constructor that only a DLR_KERNEL calls.
CLANG = next(filter(shutil.which, [*(f"clang++-{n}" for n in range(40, 13, -1)), "clang++"]), None)
USE = """
import numpy, _native
a, means = numpy.arange(6.0).reshape(3, 2), numpy.empty(2)
_native.centre(a, means)
_native.scale_rows(a, numpy.arange(3.0))
print(*means, *a[2])
"""


@pytest.mark.slow
@pytest.mark.skipif(not CLANG, reason="clang is not installed")
def test_the_kernels_build_and_import_with_clang(tmp_path):
    compiler = tmp_path / "clang++"  # Optimising would take most of the time.
    compiler.write_text(f'#!/bin/sh\nexec {CLANG} "$@" -O0\n')
    compiler.chmod(0o755)
    configure = ["cmake", "-GNinja", f"-DCMAKE_CXX_COMPILER={compiler}", Path(__file__).parents[2]]
    configure += [f"-DPython_EXECUTABLE={sys.executable}", f"-Dnanobind_DIR={nanobind.cmake_dir()}"]
    for command in (configure, ["ninja", "-j1"], [sys.executable, "-c", USE]):
        result = launch(*command, cwd=tmp_path)
        assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.split() == ["2.0", "3.0", "4.0", "4.0"]
