"""Which route a steady state takes."""

from qlbm_tn.backends import blas
from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.methods.dense import StepError
from qlbm_tn.methods.steady.bases import BasisSolve
from qlbm_tn.methods.steady.nodes import NodeSolve, seconds_on_nodes, why_too_large
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Route
from qlbm_tn.support.display import activity

# Bases are not tried where the nodes take less than this.
_BRIEF = 0.5
# A quantity may need a field that is this many times as close as its own epsilon.
_FOR_QUANTITIES = 1e3


def _on_bases(inputs: Inputs) -> BasisSolve:
    inputs.scheme.require_within(METHODS["leap"].features - {Feature.D2Q9}, "leap")
    try:
        with blas.one_thread(), activity("fitting the bases"):
            return BasisSolve(inputs)
    except NotApplicableError as error:
        raise NotApplicableError("leap", error.reason, 'Use "dense".') from None


def _on_nodes(inputs: Inputs, remedy: str) -> Route:
    if reason := why_too_large(inputs):
        raise NotApplicableError(inputs.settings.method, reason, remedy)
    return Route(lambda ledger: NodeSolve(ledger).states(), seconds_on_nodes(inputs))


def _rounding_allows_nodes(inputs: Inputs) -> bool:
    """By the time that diffusion takes to cross the grid, or decay to empty it."""
    problem, settings = inputs.problem, inputs.settings
    wanted = settings.epsilon / (_FOR_QUANTITIES if settings.relative_to == "quantities" else 1)
    return StepError(problem)([0.0] * len(problem.shape), 0.0) * problem.until_settled().steps < wanted


def choose(inputs: Inputs) -> tuple[str, Route, str]:
    """The method, its route and the reason."""
    settings = inputs.settings
    if settings.method not in ("auto", "leap", "dense"):
        remedy = 'Use "auto", "leap" or "dense".'
        raise NotApplicableError(settings.method, "it does not support a steady state", remedy)
    if settings.dtype != "float64" or settings.snapshots:
        raise InputError("a steady state is solved in float64 and has no steps to keep. Leave dtype and snapshots out.")
    if settings.method == "leap":
        return "leap", _on_bases(inputs).route(), "it was asked for"
    if settings.method == "dense":
        remedy = 'Raise max_memory, or use a coarser grid or method "auto".'
        return "dense", _on_nodes(inputs, remedy), "it was asked for"
    nodes = None if why_too_large(inputs) else _on_nodes(inputs, "")
    handy = nodes and not settings.max_bond and _rounding_allows_nodes(inputs)
    if nodes and handy and (nodes.seconds or 0.0) < _BRIEF:
        return "dense", nodes, "the grid is small"
    try:
        bases = _on_bases(inputs)
    except NotApplicableError as error:
        remedy = f"Bases do not apply, as {error.reason}. Raise max_memory, or use a coarser grid."
        return "dense", _on_nodes(inputs, remedy), f"bases do not apply: {error.reason}"
    if nodes and handy and bases.gains.caveat:
        return "dense", nodes, "the bound on bases would be an estimate"
    if nodes and handy and (nodes.seconds or 0.0) < (bases.route().seconds or 0.0):
        return "dense", nodes, "the nodes are quicker than bases"
    return "leap", bases.route(), "bases cost the same on any grid"
