"""Whether a launcher has started this process as one of several, from its environment."""

from collections.abc import Mapping
from dataclasses import dataclass

_OWN_MPIEXEC = "Use the mpiexec of that library."
_SRUN = "Give srun the --mpi option that suits that library (see srun --mpi=list), or use mpiexec."


@dataclass(frozen=True)
class Launch:
    """The launcher that has started this process, and what it reveals of the number of ranks.

    Not every launcher tells the `size` of the job, but each shows that it is `at_least` so large.
    `cure` is the advice to give if the MPI library reports another size.
    """

    name: str
    size: int | None
    at_least: int
    cure: str = _OWN_MPIEXEC

    def agrees_with(self, size: int) -> bool:
        return self.size in (None, size) and size >= self.at_least


def find_launch(environment: Mapping[str, str], terminals: int = 0) -> Launch | None:
    """Return the launch that the environment shows, or None for a process on its own.

    `terminals` is the number of standard streams of the process that are terminals.
    """
    if environment.get("GWASE_SERIAL", "0") not in ("", "0"):
        return None
    if terminals and "SLURM_PTY_PORT" in environment:
        # `srun --pty` gives a shell, and what is typed there runs once. The tasks of a further srun
        # inherit that variable, but no terminal.
        environment = {**environment, "SLURM_STEP_NUM_TASKS": "1"}
    launch = _innermost(environment)
    return None if launch is None or launch.size == 1 else launch


def _innermost(environment: Mapping[str, str]) -> Launch | None:
    """Return the launcher that started this very process, if launchers are nested.

    An mpiexec within a Slurm job starts its helpers with srun, so it is looked for first.
    """

    def number(name: str) -> int:
        value = environment.get(name, "")
        return int(value) if value.isdecimal() else 0

    in_step = "SLURM_STEP_NUM_TASKS" in environment
    for name in ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE"):
        if number(name):
            return Launch("an MPI launcher", number(name), 1, _SRUN if in_step else _OWN_MPIEXEC)
    if "PALS_RANKID" in environment:
        return Launch("PALS", None, max(number("PALS_RANKID") + 1, number("PALS_LOCAL_SIZE")))
    if "PMI_PORT" in environment and "PMI_ID" in environment:
        return Launch("MPICH's mpiexec", None, max(number("PMI_ID") + 1, number("MPI_LOCALNRANKS")))
    if in_step and environment.get("PMIX_NAMESPACE", "slurm").startswith("slurm"):
        return Launch("srun", number("SLURM_STEP_NUM_TASKS") or 1, 1, _SRUN)
    if "PMIX_RANK" in environment:
        return Launch("a PMIx launcher", None, number("PMIX_RANK") + 1)
    return None
