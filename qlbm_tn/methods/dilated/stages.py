"""The stages of the dilated method: by a step's own gates, or amplified. States are divided by the reference norm."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.linalg import svd
from qlbm_tn.errors import InputError
from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantum.algorithm import log_alpha, paper_amplifier, simulated_step
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.polynomial import OVERHANG, Amplifier
from qlbm_tn.quantum.wiring import DilatedSites
from qlbm_tn.run.budget import AGAINST_GROWTH, Budget, Stepper, typical_rounding
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.scheme.dynamics import StepFactors
from qlbm_tn.scheme.flow import rescale
from qlbm_tn.scheme.operators import Operator, Operators
from qlbm_tn.support.floats import FACTORISATION, Array, allowance, norm
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import Approximation, compress, from_vector, orthonormalisation_allowance
from qlbm_tn.tensor.product import DeviceState, Multiplier, apply_in_turn, clenshaw, multipliers

# The discarded branches of the paper's encoding have full rank, so they are followed on this many qubits at most.
MOST_PAPER_QUBITS = 20
# Singular values are taken of a matrix of this many rows or, in uniform flow, mode by mode on this many nodes.
MOST_ROWS = 2048
MOST_MODES = 2**16
# A recurrence that was not asked for by name may take this many products.
MOST_PRODUCTS = 2**16


class Stage(NamedTuple):
    """The flagged branch after some steps, times alpha for each of them: g, or psi under the paper's encoding."""

    blocks: MPS
    bond: int
    dropped: float
    bound: float
    proved: bool = True  # whether that bound is, against the exact LBM


def step_of(inputs: Inputs) -> BlockEncoding:
    return simulated_step(Grid(inputs.problem), inputs.settings.encoding, inputs.growth, inputs.settings.epsilon)


def open_budget(ledger: Ledger, rounding: float, share: float = 1.0) -> Budget:
    """For the flagged branch. A twentieth of epsilon is kept for reading it out."""
    inputs, settings = ledger.inputs, ledger.inputs.settings
    reserve = settings.epsilon * (1 - 0.95 * share / to_amplitudes(inputs))
    if settings.encoding == "paper":
        growth, advice = inputs.growth.log_rho, 'Use fewer steps, a larger epsilon, or encoding "tight"'
    else:
        growth, advice = log_alpha(inputs.problem, inputs.growth, settings.encoding, False), AGAINST_GROWTH
    ledger.budget = Budget(settings, inputs.problem.steps, growth, rounding, reserve, against_growth=advice)
    return ledger.budget


def to_amplitudes(inputs: Inputs) -> float:
    """The first blocks of the flagged branch times this are g."""
    return 1 / math.sqrt(inputs.problem.omega) if inputs.settings.encoding == "paper" else 1.0


def initial_blocks(inputs: Inputs) -> Approximation:
    """g(0), or psi(0) under the paper's encoding."""
    problem, centre, paper = inputs.problem, inputs.layout.centre, inputs.settings.encoding == "paper"
    tolerance = inputs.settings.epsilon / 50 * math.exp(-min(inputs.growth.log_rho * problem.steps, 60.0))
    tolerance = tolerance if paper else inputs.epsilon_at_start / 50
    g, error = rescale(inputs.start.state, inputs.flow, -0.5, tolerance, inputs.backend)
    if not paper:
        return Approximation(g, error + inputs.start.error)
    count, omega = problem.lattice.size, problem.omega
    phi = inputs.field.state * (math.sqrt(1 - omega) / (inputs.reference_norm or 1.0))
    populations = g.map_site(centre, math.sqrt(omega) * np.eye(count + 1, count))
    compressed = compress(populations + phi.map_site(centre, np.eye(count + 1)[:, -1:]), 0.0)
    return Approximation(compressed.state, compressed.error + error + inputs.start.error)


def _describe(ledger: Ledger) -> BlockEncoding:
    facts, step = ledger.facts, step_of(ledger.inputs)
    counter = ledger.details["counter_qubits"] = ledger.inputs.problem.steps.bit_length()
    facts.alpha, facts.ancillas, facts.qubits = step.alpha, step.ancillas, step.qubits + step.ancillas + counter
    return step


def whole(ledger: Ledger) -> Iterator[Stage]:
    """The whole state, multiplied by alpha at each step so that its flagged branch stays g."""
    inputs = ledger.inputs
    step, steps = _describe(ledger), inputs.problem.steps
    sites = DilatedSites(Grid(inputs.problem), step.ancillas, steps.bit_length())
    layers = sites.wiring.layers(step.circuit(steps).step, inputs.epsilon_at_start / (20 * (steps + 1)))
    rounding = len(layers.factors) * typical_rounding(len(sites.wiring.sites), inputs.settings.dtype)
    smooth = inputs.settings.encoding == "smooth"
    exact = layers.proved and not (smooth and Grid(inputs.problem).uniform_velocity is None)
    budget = open_budget(ledger, rounding, 1.0 if exact else 0.2)
    log_alpha = 0.0 if smooth else inputs.growth.log_step_norm
    factors = [layers.factors[0] * step.alpha, *layers.factors[1:]]
    for state, dropped in _evolve(ledger, sites, factors, layers.error * step.alpha, budget):
        mps, shrink = state.to_mps(), math.exp(-budget.step * log_alpha)
        ledger.tensors["dilated"] = mps * shrink
        ledger.details |= {"state_error_bound": budget.bound * shrink, "state_certified": layers.proved}
        yield Stage(sites.flagged(mps, inputs.problem.lattice.size), state.bond, dropped, budget.bound, exact)


def _evolve(
    ledger: Ledger, sites: DilatedSites, factors: Sequence[MPO], defect: float, budget: Budget
) -> Iterator[tuple[DeviceState, float]]:
    inputs = ledger.inputs
    start = _embed_start(inputs, sites)
    budget.prepay(start.error)
    loading = StepFactors(multipliers([MPO.identity(sites.wiring.sizes)]), 0.0)
    operators = itertools.chain([loading], itertools.repeat(StepFactors(multipliers(factors), defect)))
    state, unit = DeviceState.load(ledger.placement.stepper, start.state), float(inputs.reference_norm > 0)
    return iter(Stepper(state, operators, budget, unit, ledger.placement))


def _embed_start(inputs: Inputs, sites: DilatedSites) -> Approximation:
    blocks, error = initial_blocks(inputs)
    state = sites.embed(blocks)
    return Approximation(state, inputs.reference_norm and error + orthonormalisation_allowance(state))


def rescaled_branch(ledger: Ledger) -> Iterator[Stage]:
    """The flagged branch alone, through the same gates, with the ancillas measured as 0 and the loss undone.

    It is alpha^-steps of the whole state, and truncating that would drop exactly this branch.
    """
    inputs = ledger.inputs
    step, problem, settings = _describe(ledger), inputs.problem, inputs.settings
    sites = DilatedSites(Grid(problem), step.ancillas, 0)
    share = settings.epsilon * math.exp(-min(inputs.growth.log_rho * problem.steps, 60.0)) / (50 * (problem.steps + 1))
    layers = sites.wiring.layers(step.gates, share / step.alpha, selected=step.ancilla)
    rounding = step.alpha * len(layers.factors) * typical_rounding(len(sites.wiring.sites)) / 4
    budget = open_budget(ledger, rounding, 1.0 if layers.proved else 0.5)
    if (ledger.facts.qubits or 0) <= MOST_PAPER_QUBITS:
        _keep_whole_state(ledger, step)

    factors = multipliers(layers.factors)
    start = _embed_start(inputs, sites)
    state, dropped = DeviceState.load(inputs.backend, start.state), 0.0
    budget.prepay(start.error)
    budget.charge(0.0, 0.0)

    def stage() -> Stage:
        branch = sites.flagged(state.to_mps(), problem.lattice.size + 1)
        return Stage(branch, state.bond, dropped, budget.bound, layers.proved)

    yield stage()
    for _ in budget.steps_left():
        tolerance, inherited = budget.tolerance() / step.alpha, layers.error * state.norm
        state, dropped, rounding = apply_in_turn(factors, state, tolerance, settings.max_bond)
        capped = bool(settings.max_bond) and dropped > tolerance + rounding
        state = DeviceState.load(inputs.backend, state.to_mps() * step.alpha)
        dropped *= step.alpha
        overhead = step.alpha * (rounding + inherited) + state.norm * typical_rounding(len(factors))
        budget.charge(dropped, overhead, capped)
        yield stage()


def _keep_whole_state(ledger: Ledger, step: BlockEncoding) -> None:
    inputs = ledger.inputs
    steps, epsilon = inputs.problem.steps, inputs.settings.epsilon
    sites = DilatedSites(Grid(inputs.problem), step.ancillas, steps.bit_length())
    layers = sites.wiring.layers(step.circuit(steps).step, epsilon / (20 * (steps + 1)))
    budget = Budget(inputs.settings, steps, 0.0, len(layers.factors) * typical_rounding(len(sites.wiring.sites)))
    state, _ = deque(_evolve(ledger, sites, layers.factors, layers.error, budget), maxlen=1).pop()
    ledger.tensors["dilated"] = state.to_mps()
    ledger.details |= {"state_error_bound": budget.bound, "state_certified": layers.proved}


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


def amplified_seconds(inputs: Inputs) -> float | None:
    amplifier = paper_amplifier(inputs.problem, inputs.growth, inputs.settings.epsilon)
    sites = amplifier.degree * inputs.problem.steps * len(inputs.layout.sites)
    return TIMINGS.recurrence_site * sites if _route(inputs, amplifier) == "recurrence" else None


def amplified(ledger: Ledger) -> Iterator[Stage]:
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
    uniform = inputs.problem.uniform_velocity
    apply, defect = _mode_by_mode(inputs.problem, amplifier) if uniform else _dense(ledger, amplifier)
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
