"""The flagged branch under the paper's encoding, with the singular values of every step amplified."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from qlbm_tn.backends.linalg import svd
from qlbm_tn.errors import InputError
from qlbm_tn.methods.dilated.stages import Stage, initial_blocks, open_budget
from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantum.algorithm import paper_amplifier
from qlbm_tn.quantum.polynomial import OVERHANG, Amplifier
from qlbm_tn.run.budget import Budget, typical_rounding
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.scheme.operators import Operator, Operators
from qlbm_tn.support.floats import FACTORISATION, Array, allowance, norm
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import from_vector
from qlbm_tn.tensor.product import Multiplier, clenshaw

# Singular values are taken of a matrix of this many rows or, in uniform flow, mode by mode on this many nodes.
MOST_ROWS = 2048
MOST_MODES = 2**16
# A recurrence that was not asked for by name may take this many products.
MOST_PRODUCTS = 2**16


def _route(inputs: Inputs, amplifier: Amplifier) -> str:
    problem, asked = inputs.problem, inputs.settings.amplification
    nodes, products = math.prod(problem.shape), amplifier.degree * problem.steps
    small = nodes <= (MOST_MODES if problem.uniform_velocity else MOST_ROWS // (problem.lattice.size + 1))
    if small and asked != "recurrence":
        return "singular-values"
    if asked == "recurrence" or (asked == "auto" and products <= MOST_PRODUCTS):
        return "recurrence"
    raise InputError(
        f'amplification = "{asked}": singular values need a grid of at most {MOST_MODES:,} nodes in uniform flow, or '
        f"{MOST_ROWS // (problem.lattice.size + 1)} in any other, and a recurrence of degree {amplifier.degree:,} "
        f'takes {products:,} products. Use a smaller grid or fewer steps, or insist on "recurrence".'
    )


def seconds(inputs: Inputs) -> float | None:
    amplifier = paper_amplifier(inputs.problem, inputs.growth, inputs.settings.epsilon)
    products = amplifier.degree * inputs.problem.steps
    return (
        TIMINGS.recurrence_site * products * len(inputs.layout.sites)
        if _route(inputs, amplifier) == "recurrence"
        else None
    )


def stages(ledger: Ledger) -> Iterator[Stage]:
    inputs = ledger.inputs
    amplifier = paper_amplifier(inputs.problem, inputs.growth, inputs.settings.epsilon)
    route, (error, peak) = _route(inputs, amplifier), amplifier.measured()
    ledger.facts.alpha, ledger.facts.degree = amplifier.new_alpha, amplifier.degree
    ledger.details |= {"amplification": route, "unamplified_alpha": amplifier.alpha}
    ledger.details |= {"delta": amplifier.delta, "precision": amplifier.precision}
    ledger.details |= {"measured_polynomial_error": error, "measured_polynomial_peak": peak}
    budget = open_budget(ledger, typical_rounding(len(inputs.layout.sites)))
    start = initial_blocks(inputs)
    budget.prepay(inputs.reference_norm and start.error)
    budget.charge(0.0, 0.0)
    yield Stage(start.state, start.state.max_bond, 0.0, budget.bound)
    later = (_by_recurrence if route == "recurrence" else _by_singular_values)(ledger, amplifier, start.state, budget)
    for _ in budget.steps_left():
        yield next(later)


def _scaled_step(ledger: Ledger, amplifier: Amplifier) -> Operator:
    """B-hat, close enough for its singular values to stay where the polynomial is accurate."""
    allowed = OVERHANG * amplifier.delta / 2
    operator = Operators(ledger.inputs.problem, min(amplifier.precision / 50, allowed / 10)).scaled_step()
    if operator.error > allowed:
        raise InputError(f"velocity is too rough to amplify: B-hat is only known to {operator.error:.2g}.")
    if not operator.certified:
        ledger.add_caveats("the MPO of B-hat was only sampled")
    return operator


def _by_recurrence(ledger: Ledger, amplifier: Amplifier, state: MPS, budget: Budget) -> Iterator[Stage]:
    operator, scale = _scaled_step(ledger, amplifier), amplifier.new_alpha
    block = operator * (1 / amplifier.alpha)
    variables = [Multiplier(block), Multiplier(block.adjoint())]
    defect = amplifier.precision * amplifier.norm + operator.error
    while True:
        size, tolerance, cap = state.norm(), budget.tolerance() / 2, budget.max_bond

        def term(k: int, state: MPS = state, size: float = size) -> tuple[MPS, float] | None:
            factor = scale * float(amplifier.coefficients[k])
            return (state * factor, size * abs(factor)) if k % 2 else None

        state, error = clenshaw(ledger.inputs.backend, variables, term, amplifier.degree, tolerance, cap)
        budget.charge(error, defect * size, bool(cap) and error > 2 * tolerance)
        yield Stage(state, state.max_bond, error, budget.bound)


def _by_singular_values(ledger: Ledger, amplifier: Amplifier, start: MPS, budget: Budget) -> Iterator[Stage]:
    inputs = ledger.inputs
    layout, blocks = inputs.layout, inputs.problem.lattice.size + 1
    apply, defect = (
        _mode_by_mode(inputs.problem, amplifier) if inputs.problem.uniform_velocity else _dense(ledger, amplifier)
    )
    psi = np.empty(blocks * math.prod(layout.shape))
    psi[layout.site_order(blocks)] = start.to_numpy()
    psi = psi.reshape(blocks, *layout.shape)
    reading = inputs.settings.epsilon * math.sqrt(inputs.problem.omega) / 100
    while True:
        budget.charge(0.0, (amplifier.precision * amplifier.norm + defect) * norm(psi))
        psi = apply(psi)
        read = from_vector(layout.to_vector(psi), layout.sizes(blocks), reading)
        yield Stage(read.state, read.state.max_bond, 0.0, budget.bound + read.error)


def _amplify_singular_values(amplifier: Amplifier, u: Array, s: Array, vh: Array) -> Array:
    return (u * (amplifier.new_alpha * amplifier(s / amplifier.alpha))[..., None, :]) @ vh


def _dense(ledger: Ledger, amplifier: Amplifier) -> tuple[Callable[[Array], Array], float]:
    operator = _scaled_step(ledger, amplifier)
    matrix = _amplify_singular_values(amplifier, *svd(operator.to_matrix()))
    rounding = 4 * FACTORISATION * allowance(len(matrix)) * amplifier.norm
    return lambda psi: (matrix @ psi.ravel()).reshape(psi.shape), operator.error + rounding


def _mode_by_mode(problem: Problem, amplifier: Amplifier) -> tuple[Callable[[Array], Array], float]:
    """On a Fourier mode, B-hat is R diag(exp(-i k.e)) R^T."""
    lattice, omega, axes = problem.lattice, problem.omega, tuple(range(len(problem.shape)))
    root = np.sqrt(lattice.equilibrium(problem.uniform_velocity or ()))
    lift = np.vstack([math.sqrt(omega) * np.eye(lattice.size), math.sqrt(1 - omega) * root])
    lines = [*map(np.fft.fftfreq, problem.shape[:-1]), np.fft.rfftfreq(problem.shape[-1])]
    phases = np.exp(-2j * np.pi * np.stack(np.meshgrid(*lines, indexing="ij"), -1) @ lattice.directions.T)
    matrices = _amplify_singular_values(amplifier, *svd((lift * phases[..., None, :]) @ lift.T))

    def apply(psi: Array) -> Array:
        modes = matrices @ np.fft.rfftn(np.moveaxis(psi, 0, -1), axes=axes)[..., None]
        return np.moveaxis(np.fft.irfftn(modes[..., 0], problem.shape, axes), -1, 0)

    return apply, 8 * FACTORISATION * allowance(math.prod(problem.shape).bit_length() + lattice.size)
