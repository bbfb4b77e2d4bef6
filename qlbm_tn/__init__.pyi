# The public names, for type checkers and for lazy_loader.
from .circuits.plugins.backend import QiskitBackend as QiskitBackend
from .circuits.plugins.primitives import QiskitEstimator as QiskitEstimator, QiskitSampler as QiskitSampler
from .circuits.plugins.qlbm_backend import QlbmBackend as QlbmBackend
from .circuits.run import CircuitRun as CircuitRun, run_circuit as run_circuit
from .errors import (
    AccuracyWarning as AccuracyWarning,
    BudgetError as BudgetError,
    BudgetWarning as BudgetWarning,
    DeviceError as DeviceError,
    DeviceMemoryError as DeviceMemoryError,
    Error as Error,
    InputError as InputError,
    Interrupted as Interrupted,
    PerformanceWarning as PerformanceWarning,
)
from .growth.bounds import Growth as Growth
from .methods.custom import Marched as Marched, march as march, solve as solve
from .methods.dilated.grover import Amplified as Amplified, amplify_amplitude as amplify_amplitude
from .methods.linear import LinearSystem as LinearSystem, linear_system as linear_system
from .planning.choice import Plan as Plan
from .problem.description import Regime as Regime
from .problem.gallery import example as example, example_names as example_names
from .problem.problem import Problem as Problem
from .problem.scheme import Lattice as Lattice, Scheme as Scheme
from .problem.settings import Settings as Settings
from .problem.units import Units as Units
from .quantum.algorithm import (
    circuit as circuit,
    encode as encode,
    encode_linear_system as encode_linear_system,
    ham_t as ham_t,
    paper_encodings as paper_encodings,
)
from .quantum.circuit import Circuit as Circuit, Counts as Counts
from .quantum.encoding import BlockEncoding as BlockEncoding
from .quantum.gates import Gate as Gate, Operation as Operation, Oracle as Oracle, Shift as Shift
from .quantum.polynomial import Amplifier as Amplifier, amplify as amplify
from .quantum.wiring import DilatedSites as DilatedSites
from .results.field import Field as Field
from .results.kinds import DilatedResult as DilatedResult, LinearSystemResult as LinearSystemResult
from .results.opening import load as load
from .results.quantities import Probes as Probes, Profile as Profile, Quantity as Quantity
from .results.records import History as History
from .results.result import Result as Result
from .results.snapshot import Amplitudes as Amplitudes, Snapshot as Snapshot
from .run.observer import Progress as Progress
from .scheme.operators import Operator as Operator, Operators as Operators
from .simulation import plan as plan, resume as resume, simulate as simulate, simulate_batch as simulate_batch
from .studies.costs import Figure as Figure, Resources as Resources, resources as resources
from .studies.refinement import (
    Convergence as Convergence,
    Level as Level,
    convergence as convergence,
    gauss_hill as gauss_hill,
)
from .studies.sweeps import Study as Study, sweep as sweep
from .tensor.amen import Solved as Solved
from .tensor.chain import MPO as MPO, MPS as MPS
from .tensor.layout import Arm as Arm, Layout as Layout
from .version import __version__ as __version__
