"""Job scripts under a real SLURM. Opt in, as root, with DLR_HPC_TEST_SLURM=1.

It needs Debian's slurmctld, slurmd, slurm-client and iproute2. These daemons have no
authentication, so they run in a network namespace of their own, which has only loopback.
"""

import os
import re
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from cluster_tools import COMMAND, assert_same_files, summary_of, toy_case, wait_for
from launch import launch

pytestmark = pytest.mark.skipif(
    not os.environ.get("DLR_HPC_TEST_SLURM"), reason="opt in with DLR_HPC_TEST_SLURM=1"
)
JOBS = Path(__file__).parents[2] / "jobs"
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Cluster:
    def __init__(self, enter):
        self.enter = enter

    def __call__(self, *command, cwd=None):
        result = launch(*self.enter, *command, cwd=cwd, timeout=60)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def submit(self, *words, cwd):
        return self("sbatch", "--parsable", *words, cwd=cwd).strip()

    def show(self, job):
        return self("scontrol", "show", "job", job)

    def wait(self):
        wait_for(lambda: time.sleep(0.5) or not self("squeue", "--noheader"), 240)


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
    with ExitStack() as running, (folder / "daemons.log").open("w") as log:

        def start(*command, stdout=log):
            process = subprocess.Popen(command, stdout=stdout, stderr=log, env=dict(os.environ))
            running.enter_context(process)
            running.callback(process.terminate)
            return process

        # With no address but 127.0.0.1, getaddrinfo tells SLURM that there is no IPv4.
        holding = "ip link set lo up && ip addr add 127.0.0.2/8 dev lo && echo up && exec sleep 1h"
        holder = start("unshare", "--net", "sh", "-c", holding, stdout=subprocess.PIPE)
        assert holder.stdout.readline() == b"up\n"
        enter = ["nsenter", f"-t{holder.pid}", "--net", "env", f"SLURM_CONF={folder}/slurm.conf"]
        for daemon in ("slurmctld", "slurmd"):
            start(*enter, daemon, "-D")
        cluster = Cluster(enter)
        wait_for(lambda: "idle" in launch(*enter, "sinfo").stdout)
        yield cluster
        cluster("scancel", "--partition=all")
        cluster.wait()


def generated(folder, case, *options):
    resources = ["--nodes", "1", "--tasks-per-node", "2", "--out", folder / "out"]
    result = launch(*COMMAND, "job", *case[1:], *resources, *options, cwd=folder)
    (folder / "job.sbatch").write_text(result.stdout)
    return folder / "job.sbatch"


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("*.log"))


SRUN = ["--launcher", "srun --mpi=pmi2"]
SLOW_AT_FIRST = ["--setup", '[ -n "$SLURM_RESTART_COUNT" ] || export TROUBLE="slow forecast 1"']


@pytest.mark.parametrize("launcher", [[], SRUN], ids=["default", "srun"])
def test_a_job_is_warned_of_its_time_limit_requeued_and_finished(launcher, slurm, tmp_path):
    folder, name = tmp_path / 'Ann\'s "first" $(run)', 'Ann\'s "first" #1 \\ $HOME'
    folder.mkdir()
    case = toy_case(folder, time__end=30, filter__rank="full", filter__variant="venkf")
    limit = ["--time", "0:02:00", "--notice", "110", "--name", name]
    job = slurm.submit(generated(folder, case, *limit, *launcher, *SLOW_AT_FIRST), cwd=folder)
    slurm.wait()
    for fact in ("JobState=COMPLETED", "Restarts=1", f"JobName={name}\n"):
        assert fact in slurm.show(job), logs(folder)
    assert re.search(r"stopped by SIGUSR1.*Requeueing.*resumed at", logs(folder), re.DOTALL)
    assert launch(*COMMAND, *case, "--out", folder / "unbroken", processes=2).returncode == 0
    assert_same_files(folder / "unbroken", folder / "out")


@pytest.mark.parametrize("script", ["srun", "default", "template"])
def test_a_cancelled_job_keeps_its_work_and_stays_cancelled(script, slurm, tmp_path):
    case = toy_case(tmp_path, time__end=1e5)
    words = [JOBS / "run.sbatch", *case[1:], "--out", "out"]
    if script != "template":
        launcher = SRUN * (script == "srun")
        words = [generated(tmp_path, case, "--time", "0:10:00", *launcher)]
    job = slurm.submit(*words, cwd=tmp_path)
    wait_for((tmp_path / "out" / "case.toml").exists)
    slurm("scancel", job)
    slurm.wait()
    assert "JobState=CANCELLED" in slurm.show(job), logs(tmp_path)
    assert "stopped by SIGTERM" in logs(tmp_path)
    assert summary_of(tmp_path / "out")["status"] == "stopped"


def test_a_killed_process_ends_the_job_without_a_requeue(slurm, tmp_path):
    killing = ["--setup", 'export TROUBLE="SIGKILL analysis 1"']
    script = generated(
        tmp_path, toy_case(tmp_path, filter__rank="full"), "--time", "0:10:00", *killing
    )
    job = slurm.submit(script, cwd=tmp_path)
    slurm.wait()
    assert "JobState=FAILED" in slurm.show(job), logs(tmp_path)


def test_the_templates_for_runs_and_generated_arrays(slurm, tmp_path):
    case = toy_case(tmp_path)
    short = ["--walltime", "0:00:01", "--set", "time.end=0.1"]
    slurm.submit(JOBS / "run.sbatch", *case[1:], "--out", "one", *short, cwd=tmp_path)
    slurm.submit("--array=2,3", JOBS / "array.sbatch", "filter.rank", "r", *case[1:], cwd=tmp_path)
    array = ["--time", "0:10:00", "--array", "seed=4..5"]
    slurm.submit(generated(tmp_path, case, *array), cwd=tmp_path)
    slurm.wait()
    assert summary_of(tmp_path / "one")["status"] == "finished", logs(tmp_path)
    assert [summary_of(tmp_path / f"r/filter.rank={r}")["rank"]["max"] for r in (2, 3)] == [2, 3]
    assert "seed = 5" in (tmp_path / "out/seed=5/case.toml").read_text()


def test_scaling_studies_in_one_allocation_and_as_jobs(slurm, tmp_path):
    case = ["heat", "--set", "model.mesh_size=0.1"]
    for kind in ("strong", "weak"):
        script = JOBS / f"{kind}-scaling.sbatch"
        slurm.submit("--ntasks-per-node=2", script, *case, "--out", kind, cwd=tmp_path)
    study = [*COMMAND, "scaling", *case, "--processes", "1,2", "--out", "100% jobs"]
    slurm(*study, "--submit", "--tasks-per-node", "2", "--time", "0:10:00", cwd=tmp_path)
    slurm.wait()
    slurm(*study, "--collect", cwd=tmp_path)
    assert (tmp_path / "100% jobs" / "processes-2.log").exists()
    for kind in ("strong", "weak", "100% jobs"):
        rows = (tmp_path / kind / "scaling.csv").read_text().splitlines()
        assert [row.split(",")[0] for row in rows] == ["processes", "1", "2"], logs(tmp_path)
