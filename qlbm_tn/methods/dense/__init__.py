"""method="dense": the classical LBM on plain arrays."""

import math

from qlbm_tn.methods.dense.run import DenseRun, StepError, require_room
from qlbm_tn.methods.dense.run import memory_needed as memory_needed
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.problem.sources import Formula
from qlbm_tn.run.budget import require_certifiable
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.route import Route
from qlbm_tn.scheme.dense.grid import stepping_seconds
from qlbm_tn.scheme.local_norms import representatives
from qlbm_tn.support.memory import machine_memory

# Rough seconds: for any run, to set a population up, to bound the growth at a node, and to book a step.
_A_RUN, _A_POPULATION, _A_NODE, _A_STEP = 0.03, 4e-8, 6e-7, 1.2e-5
# And to evaluate a formula that keeps its time: once, and at a node.
_A_FORMULA, _A_VALUE = 3e-4, 4e-8


def fits(inputs: Inputs) -> bool:
    """Whether it may be chosen without being asked for."""
    return memory_needed(inputs) <= min(inputs.settings.max_memory * 2**30, machine_memory() / 2)


def seconds(inputs: Inputs) -> float:
    problem, nodes = inputs.problem, math.prod(inputs.problem.shape)
    stepping = stepping_seconds(problem)
    setting_up = _A_RUN + _A_POPULATION * nodes * problem.lattice.size + _A_NODE * math.prod(representatives(problem))
    if problem.uniform_velocity != (0.0,) * len(problem.shape) and problem.scheme.has(Feature.OBSTACLE):
        setting_up += stepping / 2  # for the weights of its growth
    setting_up += stepping * bool(problem.scheme.copying_axes)
    stepping += sum((_A_FORMULA + _A_VALUE * math.prod(drive.shape)) * drive.loaded_steps for drive in inputs.drives)
    each = _A_STEP + (not problem.steady) * (_A_FORMULA + _A_VALUE * nodes) / 2  # every step has its own growth
    for source in problem.velocity:
        each += (source.shape != problem.shape) * nodes * (_A_VALUE / 20 if isinstance(source, Formula) else _A_VALUE)
    return setting_up + (stepping + each * problem.steps) * (1 - inputs.first_step / (problem.steps or 1))


def prepare(inputs: Inputs) -> Route:
    require_room(inputs, inputs.backend)
    least_rounding = StepError(inputs.problem)([0.0] * len(inputs.problem.shape), 0.0)
    require_certifiable(inputs.settings.epsilon, inputs.problem.steps, least_rounding)
    return Route(lambda ledger: DenseRun(ledger).states(), seconds(inputs))
