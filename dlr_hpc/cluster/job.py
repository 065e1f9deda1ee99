"""SLURM scripts that stop before the time limit, requeue themselves and resume."""

import importlib.util
import os
import re
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dlr_hpc.errors import InputError


@dataclass(frozen=True)
class Site:
    """What differs from one cluster to the next.

    Attributes:
        directives: options of sbatch, such as ``--account=ab123``.
        setup: lines of shell, run after the modules are loaded.
        launcher: the words that start MPI processes, without their number.
    """

    directives: Sequence[str] = ()
    modules: Sequence[str] = ()
    setup: Sequence[str] = ()
    launcher: Sequence[str] = ()


@dataclass(frozen=True)
class Job:
    """One run, or with `array` a run for each value of a key, in the folders ``out/KEY=VALUE``.

    Attributes:
        arguments: of ``dlr-hpc run``, without ``--out``. Paths are relative to the present folder.
        notice: how many seconds before the time limit the run is told to stop.
    """

    name: str
    arguments: Sequence[str]
    out: Path
    nodes: int
    tasks: int
    seconds: int
    site: Site
    notice: int | None = None
    most_requeues: int = 50
    array: tuple[str, Sequence[str]] | None = None
    log: Path | None = None


def launch_words(launcher: Sequence[str], processes: str) -> list[str]:
    """The words that start this many processes; by default through srun, but for the wheels."""
    # Under srun --mpi=pmi2 the wheels' MPICH has failed, or hung, as it started.
    wheels = importlib.util.find_spec("dolfinx_solver")
    words = list(launcher or ["mpiexec" if wheels else "srun"])
    if Path(words[0]).name == "srun":
        # Otherwise the others wait, until the time limit, for a process that was killed.
        words.append("--kill-on-bad-exit=1")
    return [*words, "-n", processes]


def job_script(job: Job) -> str:
    notice = job.notice or min(max(job.seconds // 10, 10), 300)
    if notice >= job.seconds:
        raise InputError(f"a notice of {notice} s leaves no time to run. Raise --time.")
    share = "ntasks" if job.tasks % job.nodes else "ntasks-per-node"
    log = job.log and str(job.log).replace("%", "%%")
    directives = [
        f"--job-name={job.name}",
        f"--nodes={job.nodes}",
        f"--{share}={job.tasks if share == 'ntasks' else job.tasks // job.nodes}",
        "--cpus-per-task=1",
        _time_limit(job.seconds),
        f"--signal=B:USR1@{notice}",
        "--requeue",
        f"--output={log or ('dlr-hpc-%A_%a.log' if job.array else 'dlr-hpc-%j.log')}",
        "--open-mode=append",
        *([f"--array=0-{len(job.array[1]) - 1}"] if job.array else []),
        *job.site.directives,
    ]
    place = [f"cd {shlex.quote(str(Path.cwd()))}", f"out={shlex.quote(str(job.out.absolute()))}"]
    command = shlex.join(["dlr-hpc", "run", *job.arguments])
    identifier = '"$SLURM_JOB_ID"'
    if job.array:
        place += [
            f"values=({shlex.join(job.array[1])})",
            f'setting={shlex.quote(job.array[0])}="${{values[SLURM_ARRAY_TASK_ID]}}"',
            "out=$out/${setting//\\//_}",
        ]
        command += ' --set "$setting"'
        # The plain number of an array's last task stands for the whole array.
        identifier = '"${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"'
    launch = shlex.join(launch_words(job.site.launcher, "")[:-1])
    return _SCRIPT.format(
        directives="\n".join(map(_directive, directives)),
        environment=_environment(job.site),
        place="\n".join(place),
        command=f'{launch} "$SLURM_NTASKS" \\\n  {command} --out "$out" --resume',
        most_requeues=job.most_requeues,
        identifier=identifier,
    )


def array_script(name: str, words: Sequence[str], parts: int, seconds: int, site: Site) -> str:
    """An array of one-core jobs, each of which runs ``dlr-hpc WORDS --part K/PARTS``."""
    directives = [
        f"--job-name={name}",
        "--ntasks=1",
        "--cpus-per-task=1",
        _time_limit(seconds),
        f"--array=1-{parts}",
        "--output=dlr-hpc-%A_%a.log",
        *site.directives,
    ]
    lines = [
        "#!/bin/bash",
        *map(_directive, directives),
        "\nset -e",
        _environment(site),
        f"cd {shlex.quote(str(Path.cwd()))}",
        f'{shlex.join(["dlr-hpc", *words])} --part "$SLURM_ARRAY_TASK_ID/{parts}"\n',
    ]
    return "\n".join(lines)


def _time_limit(seconds: int) -> str:
    return f"--time={seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _environment(site: Site) -> str:
    lines = [
        *(f"module load {shlex.quote(module)}" for module in site.modules),
        *site.setup,
        f'export PATH={shlex.quote(str(_programs()))}:"$PATH"',
    ]
    return "\n".join(lines)


def _programs() -> Path:
    """The folder of this installation's ``dlr-hpc``, and of the wheels' ``mpiexec``."""
    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    return Path(shutil.which("dlr-hpc", path=search) or sys.executable).absolute().parent


def _directive(option: str) -> str:
    """sbatch reads these lines itself, with quoting rules of its own."""
    name, equals, value = option.partition("=")
    if not re.fullmatch(r"--[a-z][a-z-]*", name) or not option.isprintable():
        raise InputError(
            f"{option!r} cannot be an option of sbatch. Write --name=value on one line."
        )
    if re.search(r"[^\w@%+=:,./-]", value):
        value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return f"#SBATCH {name}{equals}{value}"


_SCRIPT = """\
#!/bin/bash
{directives}

# SLURM warns this script before the time limit. The launcher passes that on to the processes,
# which write a checkpoint and exit with status 75. After SIGTERM, SLURM decides what comes next.
launched="" warned="" terminated=""
trap 'warned=yes; [ -z "$launched" ] || kill -USR1 "$!" 2>/dev/null || true' USR1
trap 'terminated=yes' TERM
set -e

{environment}

# One thread a process, and each process on a core of its own.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export SLURM_CPU_BIND=${{SLURM_CPU_BIND:-cores}} HYDRA_BINDING=${{HYDRA_BINDING:-core}}
# After SIGTERM, Open MPI would leave only a second for the checkpoint.
export OMPI_MCA_odls_base_sigkill_timeout=30

{place}
launched=yes
{command} &
launcher=$!

# A signal interrupts `wait`, so wait until the launcher has really ended.
set +e
while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
wait "$launcher"
status=$?

# srun may report that it killed the last processes as they were exiting, and not their status.
if [ -n "$warned" ] && grep -qs '"status": "stopped"' "$out/summary.json"; then status=75; fi
if [ "$status" -eq 75 ] && [ -z "$terminated" ]; then
  if [ "${{SLURM_RESTART_COUNT:-0}}" -lt {most_requeues} ]; then
    echo "Requeueing, to go on from the checkpoint."
    scontrol requeue {identifier}
  else
    echo "Requeued {most_requeues} times already. Submit this script again to go on."
  fi
fi
exit "$status"
"""
