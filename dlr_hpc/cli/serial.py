"""Commands that start without MPI, so that they work on a login node or a laptop."""

import importlib
import sys
from argparse import Namespace

from dlr_hpc.cli.launcher import launched
from dlr_hpc.errors import InputError, RunError, Stopped

HOMES = {
    "job": "cluster_commands",
    "scaling": "cluster_commands",
    "report": "report_commands",
    "reproduce": "report_commands",
}


def run_to_end(arguments: Namespace) -> int:
    """The exit status of one of these commands."""
    name = arguments.command
    try:
        if launched()[0] > 1:
            cores = " For several cores, pass --jobs." * (name == "reproduce")
            raise InputError(f"start `dlr-hpc {name}` without mpiexec or srun.{cores}")
        getattr(importlib.import_module(f"dlr_hpc.cli.{HOMES[name]}"), name)(arguments)
    except BrokenPipeError:  # as in `dlr-hpc reproduce --list | head -1`
        return 0
    except (InputError, RunError, OSError) as error:
        if launched()[1] == 0:
            print(f"dlr-hpc: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except (Stopped, KeyboardInterrupt) as stop:
        print(f"dlr-hpc: {str(stop) or 'stopped. Go on with --resume.'}", file=sys.stderr)
        return Stopped.STATUS
    return 0
