"""The files of a checkpoint, and what a resume refuses."""

import json
import shutil
import zlib

import numpy as np
import pytest
from cluster_tools import assert_identical, run, run_until_crash
from hypothesis import given
from hypothesis import strategies as st
from toy_models import Linear, linear

from dlr_hpc.errors import InputError
from dlr_hpc.io.results.checkpoint import Checkpoints
from dlr_hpc.parallel import on_root
from dlr_hpc.resources import shipped
from dlr_hpc.stack import MPI

pytestmark = pytest.mark.mpi


@given(size=st.integers(0, 40), seed=st.integers(0, 999), order=st.sampled_from("CF"))
def test_rows_follow_their_keys_to_any_partition(size, seed, order, tmp_path_factory):
    world, rng = MPI.COMM_WORLD, np.random.default_rng(seed)
    folder = world.bcast(tmp_path_factory.mktemp("store"))
    keys, values = rng.integers(0, 2**64, size, np.uint64), rng.random((size, 3))
    writers = int(rng.integers(1, world.size + 1))
    before, after = rng.integers(0, writers, size), rng.integers(0, world.size, size)
    shared = {"a/b": {"": np.array(3), "empty": {}}, "z": np.asfortranarray(values)}

    group, mine = world.Split(world.rank < writers), before == world.rank
    if world.rank < writers:
        rows = {"x": np.array(values[mine], order=order)}
        Checkpoints(group, folder).write(keys[mine], rows, shared, {})
    group.Free()
    world.barrier()

    checkpoint, wanted = Checkpoints(world, folder).latest()[0], np.flatnonzero(after == world.rank)
    np.testing.assert_array_equal(
        checkpoint.rows(world, keys[wanted[::-1]])["x"], values[wanted[::-1]]
    )
    np.testing.assert_equal(checkpoint.shared(world), shared)
    assert size == 0 or checkpoint.rows(world, keys[wanted] + np.uint64(1)) is None


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "flipped": flip_a_bit,
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "missing": lambda path: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["manifest.json", "shared.bin", "rows-{last:05}.bin"])
def test_a_damaged_checkpoint_falls_back_and_says_so(file, damage, comm, shared_tmp):
    settings, file = {"time": {"end": 0.4}}, file.format(last=comm.size - 1)
    for _ in range(2):
        run(linear, comm, shared_tmp, settings, resume=True, walltime=0)
    on_root(comm, lambda: DAMAGE[damage](shared_tmp / "checkpoint" / "000002" / file))
    resumed = run(linear, comm, shared_tmp, settings, resume=True)
    assert f"000002 is damaged ({file}" in resumed[1]["warnings"][0]
    assert_identical(run(linear, comm, None, settings), resumed)
    assert sorted(p.name for p in (shared_tmp / "checkpoint").iterdir()) == ["000001", "000003"]


def test_nothing_is_discarded_if_no_checkpoint_can_be_read(comm, shared_tmp):
    run_until_crash(linear, comm, shared_tmp, {}, 3)
    path = shared_tmp / "checkpoint" / "000001" / "manifest.json"
    newer = json.loads(path.read_text()) | {"format": 5}
    del newer["crc32"]
    newer["crc32"] = zlib.crc32(json.dumps(newer).encode())
    for text, message in [("{", "no earlier one"), (json.dumps(newer), "has format 5")]:
        comm.barrier()
        on_root(comm, lambda text=text: path.write_text(text))
        with pytest.raises(InputError, match=message):
            run(linear, comm, shared_tmp, resume=True)
        assert path.read_text() == text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"filter": {"particles": 31}}, "filter.particles was 30 and is now 31"),
        ({"time": {"step": 0.025}}, "time.step was 0.05"),
        ({"time": {"end": 0.9}}, "time.end .* can only grow"),
        ({"parameters": {"f1": {"lower": -9.0}}}, "parameters.f1.lower was not set"),
        ({"observations": {"sensors": [{"name": "s0", "std": 0.5}]}}, r"sensors\[1].name was s1"),
    ],
)
def test_a_changed_case_is_refused_by_its_key_and_nothing_is_lost(
    change, message, comm, shared_tmp
):
    run(linear, comm, shared_tmp)
    with pytest.raises(InputError, match=message):
        run(linear, comm, shared_tmp, change, resume=True)
    assert {"summary.json", "history.nc"} < {path.name for path in shared_tmp.iterdir()}


def test_another_mesh_is_refused(comm, shared_tmp):
    run_until_crash(linear, comm, shared_tmp, {}, 3)
    with pytest.raises(InputError, match="another mesh"):
        run(lambda: Linear(comm, sizes=(41,)), comm, shared_tmp, resume=True)


def test_a_named_file_may_move_but_not_change(comm, shared_tmp):
    text = shipped("meshes/arteries55.yaml").read_text()
    sensor = {"name": "a", "vessel": "1", "at": 0.5, "quantity": "area", "std": 1.0}

    def resume(name, contents):
        on_root(comm, lambda: (shared_tmp / name).write_text(contents))
        settings = {
            "model": {"network": shared_tmp / name, "cell_size": 0.02},
            "parameters": {"beta_1": {"mean": 5e6, "std": 1e5}},
            "observations": {"sensors": [sensor]},
            "filter": {"particles": 8},
        }
        return run("arteries", comm, shared_tmp / "out", settings, resume=True, walltime=0)[0]

    resume("first.yaml", text)
    assert resume("moved.yaml", text).total_steps == 2
    with pytest.raises(InputError, match=r"model\.network names other contents"):
        resume("moved.yaml", text + "# edited\n")


ROWS = ["0.1,1.0\n", "0.3,2.0\n", "0.6,3.0\n"]


@pytest.mark.parametrize(
    ("passes", "rows", "end", "message"),
    [
        (1, ["0.1,1.5\n", *ROWS[1:]], 0.6, "other rows than before up to t = 0.4"),
        (1, [*ROWS, "0.3,2.0\n"], 0.6, "other rows than before"),
        (1, [*ROWS, "0.35,2.0\n"], 0.6, "other rows than before"),
        (1, ROWS[1:], 0.6, "other rows than before"),
        (2, [*ROWS, "0.5,2.0\n"], 0.6, "observations.file has other rows.*wrong error bars"),
        (2, ROWS, 0.7, "time.end was 0.6 and is now 0.7.*wrong error bars"),
    ],
)
def test_data_may_change_only_in_the_future_of_one_pass(
    passes, rows, end, message, comm, shared_tmp
):
    def case(rows, end):
        on_root(comm, lambda: (shared_tmp / "data.csv").write_text("time,s0\n" + "".join(rows)))
        data = {"file": shared_tmp / "data.csv"}
        return {"observations": data, "time": {"end": end}, "filter": {"passes": passes}}

    run_until_crash(linear, comm, shared_tmp / "out", case(ROWS, 0.6), 8)
    with pytest.raises(InputError, match=message):
        run(linear, comm, shared_tmp / "out", case(rows, end), resume=True)


def test_a_finished_run_stays_finished_without_its_checkpoints(comm, shared_tmp):
    summary = run(linear, comm, shared_tmp)[1]
    on_root(comm, lambda: shutil.rmtree(shared_tmp / "checkpoint"))
    assert run(linear, comm, shared_tmp, resume=True)[1] == summary
    with pytest.raises(InputError, match="no checkpoint is left"):
        run(linear, comm, shared_tmp, {"time": {"end": 2.0}}, resume=True)
