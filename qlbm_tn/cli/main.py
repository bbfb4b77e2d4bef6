"""The ``qlbm-tn`` command, and the exit status for each kind of failure."""

import errno
import gc
import sys
import warnings
from typing import Any

import click

from qlbm_tn.cli import quantum, run, saved, studies
from qlbm_tn.cli.common import say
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


_COMMANDS = [run.run, run.resume, saved.info, saved.plot, saved.export]
_COMMANDS += [studies.examples, studies.paper, studies.converge, studies.doctor, studies.sweep]
_COMMANDS += [quantum.resources, quantum.circuit, quantum.run_circuit, quantum.amplification]


@click.group(cls=_Commands, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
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
