"""Quantum lattice Boltzmann advection-diffusion on tensor networks, with an error bound on every answer."""

import importlib
from typing import TYPE_CHECKING, Any

from qlbm_tn.errors import (
    AccuracyWarning,
    BudgetError,
    BudgetWarning,
    DeviceError,
    DeviceMemoryError,
    Error,
    InputError,
    Interrupted,
    PerformanceWarning,
)
from qlbm_tn.version import __version__

if TYPE_CHECKING:
    from qlbm_tn.costs import Resources, resources
    from qlbm_tn.gallery import example, example_names
    from qlbm_tn.lbm.operators import Operator, Operators
    from qlbm_tn.methods.analytic import gauss_hill
    from qlbm_tn.methods.custom import Marched, march
    from qlbm_tn.methods.dilated.grover import amplify_amplitude
    from qlbm_tn.methods.dilated.result import DilatedResult
    from qlbm_tn.methods.field import Field
    from qlbm_tn.methods.linear import LinearSystemResult, linear_system
    from qlbm_tn.methods.observer import History, Progress
    from qlbm_tn.methods.planning import Plan
    from qlbm_tn.methods.result import Amplitudes, Result, Snapshot
    from qlbm_tn.methods.solving import solve
    from qlbm_tn.output.resultfile import load
    from qlbm_tn.problem.problem import Problem
    from qlbm_tn.problem.settings import Settings
    from qlbm_tn.quantum.algorithm import circuit, encode, paper_encodings
    from qlbm_tn.quantum.circuit import Circuit
    from qlbm_tn.quantum.encoding import BlockEncoding
    from qlbm_tn.quantum.gates import Gate, Oracle, Shift
    from qlbm_tn.quantum.linear_encoding import encode_linear_system, ham_t
    from qlbm_tn.quantum.polynomial import Amplifier
    from qlbm_tn.quantum.qsvt import amplify
    from qlbm_tn.refinement import Convergence, convergence
    from qlbm_tn.simulation import plan, resume, simulate, simulate_batch
    from qlbm_tn.studies import Study, sweep
    from qlbm_tn.tensor.amen import Solved
    from qlbm_tn.tensor.layout import Layout
    from qlbm_tn.tensor.mpo import MPO
    from qlbm_tn.tensor.mps import MPS

# Each name is imported on first use, which keeps `import qlbm_tn` and `qlbm-tn --help` instant.
_HOMES = {
    "Amplifier": "quantum.polynomial",
    "Amplitudes": "methods.result",
    "BlockEncoding": "quantum.encoding",
    "Circuit": "quantum.circuit",
    "Convergence": "refinement",
    "DilatedResult": "methods.dilated.result",
    "Field": "methods.field",
    "Gate": "quantum.gates",
    "History": "methods.observer",
    "Layout": "tensor.layout",
    "LinearSystemResult": "methods.linear",
    "MPO": "tensor.mpo",
    "MPS": "tensor.mps",
    "Marched": "methods.custom",
    "Operator": "lbm.operators",
    "Operators": "lbm.operators",
    "Oracle": "quantum.gates",
    "Plan": "methods.planning",
    "Problem": "problem.problem",
    "Progress": "methods.observer",
    "Resources": "costs",
    "Result": "methods.result",
    "Settings": "problem.settings",
    "Shift": "quantum.gates",
    "Snapshot": "methods.result",
    "Solved": "tensor.amen",
    "Study": "studies",
    "amplify": "quantum.qsvt",
    "amplify_amplitude": "methods.dilated.grover",
    "circuit": "quantum.algorithm",
    "convergence": "refinement",
    "encode": "quantum.algorithm",
    "encode_linear_system": "quantum.linear_encoding",
    "example": "gallery",
    "example_names": "gallery",
    "gauss_hill": "methods.analytic",
    "ham_t": "quantum.linear_encoding",
    "linear_system": "methods.linear",
    "load": "output.resultfile",
    "march": "methods.custom",
    "paper_encodings": "quantum.algorithm",
    "plan": "simulation",
    "resources": "costs",
    "resume": "simulation",
    "simulate": "simulation",
    "simulate_batch": "simulation",
    "solve": "methods.solving",
    "sweep": "studies",
}

__all__ = [
    "MPO",
    "MPS",
    "AccuracyWarning",
    "Amplifier",
    "Amplitudes",
    "BlockEncoding",
    "BudgetError",
    "BudgetWarning",
    "Circuit",
    "Convergence",
    "DeviceError",
    "DeviceMemoryError",
    "DilatedResult",
    "Error",
    "Field",
    "Gate",
    "History",
    "InputError",
    "Interrupted",
    "Layout",
    "LinearSystemResult",
    "Marched",
    "Operator",
    "Operators",
    "Oracle",
    "PerformanceWarning",
    "Plan",
    "Problem",
    "Progress",
    "Resources",
    "Result",
    "Settings",
    "Shift",
    "Snapshot",
    "Solved",
    "Study",
    "__version__",
    "amplify",
    "amplify_amplitude",
    "circuit",
    "convergence",
    "encode",
    "encode_linear_system",
    "example",
    "example_names",
    "gauss_hill",
    "ham_t",
    "linear_system",
    "load",
    "march",
    "paper_encodings",
    "plan",
    "resources",
    "resume",
    "simulate",
    "simulate_batch",
    "solve",
    "sweep",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'qlbm_tn' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"qlbm_tn.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__all__)
