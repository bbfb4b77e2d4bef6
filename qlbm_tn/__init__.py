"""Quantum lattice Boltzmann advection-diffusion on tensor networks, with an error bound on every answer."""

import importlib
from typing import TYPE_CHECKING, Any

from qlbm_tn.errors import BudgetError, BudgetWarning, DeviceError, Error, InputError
from qlbm_tn.version import __version__

if TYPE_CHECKING:
    from qlbm_tn.gallery import example, example_names
    from qlbm_tn.lbm.operators import Operator, Operators
    from qlbm_tn.methods.analytic import gauss_hill
    from qlbm_tn.methods.custom import Marched, march
    from qlbm_tn.methods.field import Field
    from qlbm_tn.methods.observer import History, Progress
    from qlbm_tn.methods.planning import Plan
    from qlbm_tn.methods.result import Amplitudes, Result, Snapshot
    from qlbm_tn.output.resultfile import load
    from qlbm_tn.problem.problem import Problem
    from qlbm_tn.problem.settings import Settings
    from qlbm_tn.refinement import Convergence, convergence
    from qlbm_tn.simulation import plan, simulate
    from qlbm_tn.tensor.layout import Layout
    from qlbm_tn.tensor.mpo import MPO
    from qlbm_tn.tensor.mps import MPS

# Each name is imported on first use, which keeps `import qlbm_tn` and `qlbm-tn --help` instant.
_HOMES = {
    "Amplitudes": "methods.result",
    "Field": "methods.field",
    "History": "methods.observer",
    "Layout": "tensor.layout",
    "MPO": "tensor.mpo",
    "MPS": "tensor.mps",
    "Marched": "methods.custom",
    "Operator": "lbm.operators",
    "Operators": "lbm.operators",
    "Problem": "problem.problem",
    "Progress": "methods.observer",
    "Result": "methods.result",
    "Settings": "problem.settings",
    "Snapshot": "methods.result",
    "example": "gallery",
    "example_names": "gallery",
    "gauss_hill": "methods.analytic",
    "load": "output.resultfile",
    "march": "methods.custom",
    "plan": "simulation",
    "convergence": "refinement",
    "Convergence": "refinement",
    "Plan": "methods.planning",
    "simulate": "simulation",
}

__all__ = [
    "MPO",
    "MPS",
    "Amplitudes",
    "BudgetError",
    "BudgetWarning",
    "Convergence",
    "DeviceError",
    "Error",
    "Field",
    "History",
    "InputError",
    "Layout",
    "Marched",
    "Operator",
    "Operators",
    "Plan",
    "Problem",
    "Progress",
    "Result",
    "Settings",
    "Snapshot",
    "__version__",
    "convergence",
    "example",
    "example_names",
    "gauss_hill",
    "load",
    "march",
    "plan",
    "simulate",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'qlbm_tn' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"qlbm_tn.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__all__)
