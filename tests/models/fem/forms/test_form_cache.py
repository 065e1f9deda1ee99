import errno
import fcntl
import os
import threading

import pytest
from mesh_samples import integral, unit_mesh

from dlr_hpc.errors import RunError
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.forms import form_cache
from dlr_hpc.models.fem.mesh.domain import Domain
from dlr_hpc.parallel import on_root
from dlr_hpc.stack import MPI

# isort: split
import ffcx.compiler
from dolfinx import fem


@pytest.mark.mpi
def test_one_process_compiles_and_a_killed_compilation_blocks_nothing(
    comm, shared_tmp, monkeypatch
):
    monkeypatch.setattr(compat, "cache_root", lambda: shared_tmp)
    monkeypatch.setattr(form_cache, "_PATIENCE", 2)
    domain = Domain(unit_mesh(comm, "interval"))
    form = fem.Constant(domain.mesh, 1.0) * domain.dx()
    generate, calls = ffcx.compiler.compile_ufl_objects, []

    def killed_at_first(*arguments, **options):
        calls.append(1)
        if len(calls) == 1:
            raise RuntimeError("killed")
        return generate(*arguments, **options)

    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", killed_at_first)
    with pytest.raises(RuntimeError):
        integral(domain, form)
    # FFCx sets its marker aside on an exception; a kill leaves it in place.
    on_root(
        comm, lambda: (left := next(shared_tmp.glob("*/*.c.failed"))).rename(left.with_suffix(""))
    )
    for _ in range(2):
        assert integral(domain, form) == pytest.approx(1)
    assert comm.allreduce(len(calls)) == 2


def test_a_live_compilation_is_waited_for(tmp_path):
    seen = []

    def second_run():
        with form_cache.reserved_folder(MPI.COMM_SELF, tmp_path, "form") as options:
            seen.extend(sorted(path.name for path in options["cache_dir"].glob("a.*")))

    waiting = threading.Thread(target=second_run)
    with form_cache.reserved_folder(MPI.COMM_SELF, tmp_path, "form") as options:
        (options["cache_dir"] / "a.c").touch()
        waiting.start()
        waiting.join(0.3)
        assert waiting.is_alive()
        (options["cache_dir"] / "a.c.cached").touch()
    waiting.join()
    assert seen == ["a.c", "a.c.cached"]


def test_without_file_locks_an_old_marker_is_stale(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    marker = tmp_path / "form" / "a.c"
    marker.parent.mkdir()
    marker.touch()
    os.utime(marker, (0, 0))
    with form_cache.reserved_folder(MPI.COMM_SELF, tmp_path, "form"):
        assert not marker.exists()


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with (
        pytest.raises(RunError, match="XDG_CACHE_HOME"),
        form_cache.reserved_folder(MPI.COMM_SELF, tmp_path / "file", "form"),
    ):
        pass
