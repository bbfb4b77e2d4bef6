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
    from qlbm_tn.circuits.plugins.backend import QiskitBackend as QiskitBackend
    from qlbm_tn.circuits.plugins.primitives import QiskitEstimator as QiskitEstimator
    from qlbm_tn.circuits.plugins.primitives import QiskitSampler as QiskitSampler
    from qlbm_tn.circuits.plugins.qlbm_backend import QlbmBackend as QlbmBackend
    from qlbm_tn.circuits.run import CircuitRun, run_circuit
    from qlbm_tn.methods.custom import Marched, march
    from qlbm_tn.methods.dilated.grover import Amplified, amplify_amplitude
    from qlbm_tn.methods.linear import LinearSystem, linear_system
    from qlbm_tn.methods.solving import solve
    from qlbm_tn.planning import Plan
    from qlbm_tn.problem.gallery import example, example_names
    from qlbm_tn.problem.lattice import Lattice
    from qlbm_tn.problem.problem import Problem
    from qlbm_tn.problem.regime import Regime
    from qlbm_tn.problem.scheme import Scheme
    from qlbm_tn.problem.settings import Settings
    from qlbm_tn.problem.units import Units
    from qlbm_tn.quantum.algorithm import circuit, encode, paper_encodings
    from qlbm_tn.quantum.circuit import Circuit, Counts
    from qlbm_tn.quantum.encoding import BlockEncoding
    from qlbm_tn.quantum.gates import Gate, Operation, Oracle, Shift
    from qlbm_tn.quantum.linear_encoding import encode_linear_system, ham_t
    from qlbm_tn.quantum.polynomial import Amplifier
    from qlbm_tn.quantum.qsvt import amplify
    from qlbm_tn.quantum.sites import DilatedSites
    from qlbm_tn.results.dilated import DilatedResult
    from qlbm_tn.results.field import Field
    from qlbm_tn.results.history import History
    from qlbm_tn.results.linear import LinearSystemResult
    from qlbm_tn.results.opening import load
    from qlbm_tn.results.probes import Probes
    from qlbm_tn.results.quantities import Profile, Quantity
    from qlbm_tn.results.result import Result
    from qlbm_tn.results.snapshot import Amplitudes, Snapshot
    from qlbm_tn.run.observer import Progress
    from qlbm_tn.scheme.growth import Growth
    from qlbm_tn.scheme.operators import Operator, Operators
    from qlbm_tn.simulation import plan, resume, simulate, simulate_batch
    from qlbm_tn.studies.analytic import gauss_hill
    from qlbm_tn.studies.cost_table import Figure, Resources
    from qlbm_tn.studies.costs import resources
    from qlbm_tn.studies.refinement import Convergence, Level, convergence
    from qlbm_tn.studies.sweeps import Study, sweep
    from qlbm_tn.tensor.amen import Solved
    from qlbm_tn.tensor.layout import Arm, Layout
    from qlbm_tn.tensor.mpo import MPO
    from qlbm_tn.tensor.mps import MPS

# Each name is imported on first use, which keeps `import qlbm_tn` and `qlbm-tn --help` instant.
_HOMES = {
    "Amplified": "methods.dilated.grover",
    "Amplifier": "quantum.polynomial",
    "Amplitudes": "results.snapshot",
    "Arm": "tensor.layout",
    "BlockEncoding": "quantum.encoding",
    "Circuit": "quantum.circuit",
    "CircuitRun": "circuits.run",
    "Convergence": "studies.refinement",
    "Counts": "quantum.circuit",
    "DilatedResult": "results.dilated",
    "DilatedSites": "quantum.sites",
    "Field": "results.field",
    "Figure": "studies.cost_table",
    "Gate": "quantum.gates",
    "Growth": "scheme.growth",
    "History": "results.history",
    "Lattice": "problem.lattice",
    "Layout": "tensor.layout",
    "Level": "studies.refinement",
    "LinearSystem": "methods.linear",
    "LinearSystemResult": "results.linear",
    "MPO": "tensor.mpo",
    "MPS": "tensor.mps",
    "Marched": "methods.custom",
    "Operation": "quantum.gates",
    "Operator": "scheme.operators",
    "Operators": "scheme.operators",
    "Oracle": "quantum.gates",
    "Plan": "planning",
    "Probes": "results.probes",
    "Quantity": "results.quantities",
    "Problem": "problem.problem",
    "Profile": "results.quantities",
    "Progress": "run.observer",
    "Regime": "problem.regime",
    "Resources": "studies.cost_table",
    "Result": "results.result",
    "Scheme": "problem.scheme",
    "Settings": "problem.settings",
    "Shift": "quantum.gates",
    "Snapshot": "results.snapshot",
    "Solved": "tensor.amen",
    "Study": "studies.sweeps",
    "Units": "problem.units",
    "amplify": "quantum.qsvt",
    "amplify_amplitude": "methods.dilated.grover",
    "circuit": "quantum.algorithm",
    "convergence": "studies.refinement",
    "encode": "quantum.algorithm",
    "encode_linear_system": "quantum.linear_encoding",
    "example": "problem.gallery",
    "example_names": "problem.gallery",
    "gauss_hill": "studies.analytic",
    "ham_t": "quantum.linear_encoding",
    "linear_system": "methods.linear",
    "load": "results.opening",
    "march": "methods.custom",
    "paper_encodings": "quantum.algorithm",
    "plan": "simulation",
    "resources": "studies.costs",
    "resume": "simulation",
    "run_circuit": "circuits.run",
    "simulate": "simulation",
    "simulate_batch": "simulation",
    "solve": "methods.solving",
    "sweep": "studies.sweeps",
}
# These need an optional package, so `from qlbm_tn import *` leaves them out.
_HOMES |= {
    "QiskitBackend": "circuits.plugins.backend",
    "QiskitEstimator": "circuits.plugins.primitives",
    "QiskitSampler": "circuits.plugins.primitives",
    "QlbmBackend": "circuits.plugins.qlbm_backend",
}

__all__ = [
    "MPO",
    "MPS",
    "AccuracyWarning",
    "Amplified",
    "Amplifier",
    "Amplitudes",
    "Arm",
    "BlockEncoding",
    "BudgetError",
    "BudgetWarning",
    "Circuit",
    "CircuitRun",
    "Convergence",
    "Counts",
    "DeviceError",
    "DeviceMemoryError",
    "DilatedResult",
    "DilatedSites",
    "Error",
    "Field",
    "Figure",
    "Gate",
    "Growth",
    "History",
    "InputError",
    "Interrupted",
    "Lattice",
    "Layout",
    "Level",
    "LinearSystem",
    "LinearSystemResult",
    "Marched",
    "Operation",
    "Operator",
    "Operators",
    "Oracle",
    "PerformanceWarning",
    "Plan",
    "Probes",
    "Problem",
    "Profile",
    "Progress",
    "Quantity",
    "Regime",
    "Resources",
    "Result",
    "Scheme",
    "Settings",
    "Shift",
    "Snapshot",
    "Solved",
    "Study",
    "Units",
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
    "run_circuit",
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
