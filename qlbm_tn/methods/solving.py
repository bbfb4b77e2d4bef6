"""A caller's own linear system, solved as an MPS."""

from typing import Any

from qlbm_tn.backends import blas
from qlbm_tn.backends.placement import Placement
from qlbm_tn.errors import BudgetError, InputError
from qlbm_tn.methods.custom import entry_rounding, norm_bound
from qlbm_tn.problem.settings import Settings
from qlbm_tn.tensor.amen import Solved, amen
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS


@blas.one_thread()
def solve(
    operator: Any,
    target: Any,
    epsilon: float = 1e-8,
    *,
    guess: Any = None,
    max_bond: int | None = None,
    device: str = "auto",
) -> Solved:
    """Solve a linear system of chains. Each may be quimb's, and complex.

    Args:
        operator: a square MPO.
        target: the right side, an MPS.
        epsilon: the aim for ``|operator @ state - target| / |target|``.
        guess: an MPS to start from.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N" or "auto".

    Returns:
        The state, and a bound on its residual.

    Raises:
        InputError: if the sites do not match.
        BudgetError: if the solve stalls. Its ``result`` has the best state and its true residual.
    """
    settings = Settings().updated({"epsilon": epsilon, "max_bond": max_bond, "device": device})
    matrix = operator if isinstance(operator, MPO) else MPO.from_quimb(operator)
    wanted, start = (
        s if isinstance(s, MPS) else MPS.from_quimb(s) for s in (target, target if guess is None else guess)
    )
    if matrix.in_sizes != matrix.out_sizes:
        raise InputError(f"the operator takes sites {matrix.in_sizes} to {matrix.out_sizes}: it must be square.")
    for state in (wanted, start):
        matrix.require_input(state.sizes)
    size, rounding = wanted.norm(), entry_rounding("target", wanted)
    if size == 0:
        return Solved(wanted, 0.0, 0)
    scale = norm_bound(matrix) or 1.0
    backend, aim = Placement(settings.device, inputs=wanted.cores).exact, settings.epsilon - rounding
    with backend.guarded():
        start = backend.place(start if guess is not None else start * (1 / scale))
        solved = amen(matrix, wanted, start, max(aim, settings.epsilon / 2) * size, scale, settings.max_bond)
    solved = solved._replace(residual=solved.residual + rounding * size)
    if solved.residual > settings.epsilon * size:
        if rounding > settings.epsilon / 2:
            cause = f"the terms of target cancel, and their rounding costs {rounding:.3g}. Raise epsilon"
            raise BudgetError(f"epsilon = {settings.epsilon:g} cannot be met: {cause}.", solved)
        raise BudgetError(
            f"epsilon = {settings.epsilon:g} cannot be met: the solve stalled at a relative residual of "
            f"{solved.residual / size:.3g} after {solved.sweeps} sweeps. Raise epsilon or max_bond, or give a guess.",
            solved,
        )
    return solved
