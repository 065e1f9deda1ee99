"""Job scripts under a real SLURM. Opt in, as root, with DLR_HPC_TEST_SLURM=1.

It needs Debian's slurmctld, slurmd, slurm-client and iproute2. These daemons have no
authentication, so each node is a network namespace of its own, which reaches only the other.
"""

import os
import pty
import re
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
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
SlurmctldHost=node1(10.0.0.1)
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
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
{nodes}PartitionName=all Nodes=ALL Default=YES State=UP
"""
# Given a name, the cluster's folder and what to keep of /tmp, it holds a node's namespaces open.
NODE = """
hostname "$0"
ip link set lo up
mount --bind "$1/hosts" /etc/hosts
mount -t tmpfs tmpfs /dev/shm
mkdir "$1/$0" /dev/shm/tmp
shift
for kept; do mkdir -p "/dev/shm$kept" && mount --bind "$kept" "/dev/shm$kept"; done
mount --rbind /dev/shm/tmp /tmp
echo up
exec sleep 1h
"""


class Cluster:
    def __init__(self, enter):
        self.enter = enter

    def __call__(self, *command, cwd=None):
        result = launch(*self.enter, "env", "-C", cwd or "/", *command, timeout=60)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def submit(self, *words, cwd):
        return self("sbatch", "--parsable", *words, cwd=cwd).strip()

    def show(self, job):
        return self("scontrol", "show", "job", job)

    def wait(self):
        wait_for(lambda: time.sleep(0.5) or not self("squeue", "--noheader"), 240)


@contextmanager
def running_cluster(folder, shared, cpus):
    """A node for each number of `cpus`. Of /tmp they see only `shared` and this installation."""
    names = [f"node{number}" for number in range(1, len(cpus) + 1)]
    addresses = [f"10.0.0.{number}" for number in range(1, len(cpus) + 1)]
    nodes = list(zip(names, addresses, cpus, strict=True))
    lines = "".join("NodeName={} NodeAddr={} CPUs={}\n".format(*node) for node in nodes)
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, nodes=lines))
    hosts = "".join(f"{address} {name}\n" for name, address, _ in nodes)
    (folder / "hosts").write_text("127.0.0.1 localhost\n" + hosts)
    kept = {str(path) for path in (shared, JOBS.parent, sys.prefix, sys.base_prefix)}
    kept = sorted(path for path in kept if path.startswith("/tmp/"))
    with ExitStack() as running, (folder / "daemons.log").open("w") as log:

        def start(*command, stdout=log):
            process = subprocess.Popen(command, stdout=stdout, stderr=log, env=dict(os.environ))
            running.enter_context(process)
            running.callback(process.terminate)
            return process

        holders, hosts = [], []
        for name in names:
            own = ["unshare", "--net", "--uts", "--mount", "sh", "-ec", NODE, name, folder, *kept]
            holders.append(start(*own, stdout=subprocess.PIPE))
            assert holders[-1].stdout.readline() == b"up\n", (folder / "daemons.log").read_text()
            enter = ["nsenter", f"-t{holders[-1].pid}", "--net", "--uts", "--mount"]
            hosts.append(Cluster([*enter, "env", f"SLURM_CONF={folder}/slurm.conf"]))
        cluster = hosts[0]
        cluster(*f"ip link add node1 type veth peer name node2 netns {holders[-1].pid}".split())
        cluster_ends = zip(hosts * 2, ("node1", "node2"), ("10.0.0.1", "10.0.0.2"), strict=False)
        for host, link, address in cluster_ends:
            host("sh", "-ec", f"ip address add {address}/24 dev {link}; ip link set {link} up")
        start(*cluster.enter, "slurmctld", "-D")
        for host in hosts:
            start(*host.enter, "slurmd", "-D")
        wait_for(lambda: launch(*cluster.enter, "sinfo", "-Nh").stdout.count("idle") == len(cpus))
        yield cluster
        cluster("scancel", "--partition=all")
        cluster.wait()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    with running_cluster(folder, folder.parent, [2]) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def two_nodes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    with running_cluster(folder, folder.parent, [1, 1]) as cluster:
        yield cluster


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


def test_a_command_typed_into_an_interactive_step_runs_alone(slurm, tmp_path):
    typed = shlex.join(map(str, [*COMMAND, *toy_case(tmp_path), "--out", tmp_path / "out"]))
    screen, terminal = pty.openpty()
    os.write(screen, f"{typed}; exit\n".encode())
    shell = [*slurm.enter, "srun", "--mpi=pmi2", "-n", "2", "--pty", "bash", "--norc"]
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
    with subprocess.Popen(shell, **streams, env=dict(os.environ)) as step:
        wait_for(lambda: time.sleep(0.5) or step.poll() is not None, 120)
    assert step.returncode == 0, os.read(screen, 10_000).decode()
    assert summary_of(tmp_path / "out")["processes"] == 1


@pytest.mark.timeout(600)
def test_a_job_on_two_nodes_is_requeued_and_ends_with_the_result_of_one(two_nodes, tmp_path):
    case = ["run", "fisher-kpp-sensors", "--set=time.end=0.01", "--set=filter.particles=20"]
    # The first try warns itself as soon as the run has begun.
    warn = '[ -n "$SLURM_RESTART_COUNT" ] || { until [ -e out/case.toml ]; do sleep 0.05; done; '
    warn += "kill -USR1 $$; } &"
    resources = ["--nodes", "2", "--tasks-per-node", "1", "--time", "0:10:00", "--setup", warn]
    job = two_nodes.submit(generated(tmp_path, case, *resources), cwd=tmp_path)
    two_nodes.wait()
    for fact in ("JobState=COMPLETED", "Restarts=1", "NodeList=node[1-2]"):
        assert fact in two_nodes.show(job), logs(tmp_path)
    assert re.search(r"stopped by SIGUSR1.*Requeueing.*resumed at", logs(tmp_path), re.DOTALL)
    assert launch(*COMMAND, *case, "--out", tmp_path / "one node").returncode == 0
    one, two = (summary_of(tmp_path / name) for name in ("one node", "out"))
    assert (one["processes"], two["processes"], two["steps"]) == (1, 2, one["steps"])
    for name, estimate in one["parameters"].items():
        assert two["parameters"][name] == pytest.approx(estimate, rel=1e-6)


def test_results_on_a_nodes_own_disk_are_refused(two_nodes, tmp_path):
    resources = ["--nodes", "2", "--tasks-per-node", "1", "--time", "0:10:00", "--out", "/tmp/out"]
    job = two_nodes.submit(generated(tmp_path, toy_case(tmp_path), *resources), cwd=tmp_path)
    two_nodes.wait()
    assert "ExitCode=2:0" in two_nodes.show(job), logs(tmp_path)
    assert "a file system that all nodes share" in logs(tmp_path)
