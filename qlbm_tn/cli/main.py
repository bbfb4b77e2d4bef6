"""The ``qlbm-tn`` command, and the exit status for each kind of failure."""

import errno
import gc
import sys
import warnings
from typing import Any

import click

from qlbm_tn.cli.common import say
from qlbm_tn.cli.quantum import amplification, circuit, resources, run_circuit
from qlbm_tn.cli.run import resume, run
from qlbm_tn.cli.saved import export, info, plot
from qlbm_tn.cli.studies import converge, doctor, examples, paper, sweep
from qlbm_tn.errors import BudgetError, BudgetWarning, Error, InputError
from qlbm_tn.version import __version__


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("always", category=BudgetWarning)
                warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
                return super().invoke(ctx)
        except Error as error:
            say(f"Error: {error}")
            ctx.exit(2 if isinstance(error, InputError) else 3 if isinstance(error, BudgetError) else 1)
        except MemoryError as error:
            raise click.ClickException("out of memory. Use a smaller case, or a machine with more.") from error
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EFBIG, errno.EBADF, errno.EDQUOT):
                raise
            say(f"Error: cannot write to standard output: {error.strerror}.")
            sys.stdout = None  # or Python would fail on it once more at exit
            ctx.exit(1)


@click.group(
    cls=_Commands,
    commands=[
        run,
        resume,
        info,
        plot,
        export,
        examples,
        paper,
        converge,
        resources,
        circuit,
        run_circuit,
        amplification,
        doctor,
        sweep,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="qlbm-tn")
def command() -> None:
    """Quantum lattice Boltzmann advection-diffusion on tensor networks, with an error bound on every answer."""


def main() -> None:
    # Importing Numba and SciPy makes many long-lived objects. Scanning them for cycles, again and again and
    # once more at exit, would be a fifth of a short run.
    gc.set_threshold(100_000)
    try:
        command(prog_name="qlbm-tn")
    finally:
        gc.freeze()
