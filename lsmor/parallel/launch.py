"""Whether this process is one rank of an MPI job, found without starting MPI."""

import os
from importlib.util import find_spec
from typing import Any

from lsmor.errors import InputError

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_ranks() -> int:
    return next((int(os.environ[name]) for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()), 1)


def world() -> Any:
    """The communicator of the job, or None for a single process."""
    ranks = launched_ranks()
    if ranks == 1:
        return None
    if not find_spec("mpi4py"):
        raise InputError(f"this is one of {ranks} MPI ranks, but mpi4py is not installed")
    from mpi4py import MPI

    if MPI.COMM_WORLD.size != ranks:
        # Each process would do the whole job, and write the same file.
        raise InputError(
            f"{ranks} ranks were launched but MPI sees {MPI.COMM_WORLD.size}: "
            "mpirun and mpi4py come from different MPI libraries"
        )
    return MPI.COMM_WORLD
