"""What is installed, whether a GPU gives the CPU's answers, and where it overtakes the CPU."""

import importlib.metadata
import json
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qlbm_tn.backends import get_backend, linalg
from qlbm_tn.backends.base import Backend, Repeat
from qlbm_tn.backends.placement import Crossover
from qlbm_tn.circuits.run import run_circuit
from qlbm_tn.errors import InputError
from qlbm_tn.methods.custom import march
from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantum.algorithm import circuit
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.simulation import plan, simulate, simulate_batch
from qlbm_tn.support.floats import to_host
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.product import DeviceState, Repeated, Task, can_repeat, in_arms, repeat_all
from qlbm_tn.writers.atomic import replacing

BONDS = (8, 16, 32, 64, 128, 256, 512)
RUNS = (1, 4, 16, 64, 256, 1024)
BATCH_BOND = 12
_PACKAGES = ("qlbm-tn", "numpy", "scipy", "numba", "quimb", "h5py", "cupy-cuda12x", "cupy-cuda13x", "qiskit", "dask")
_VORTEX = ["0.1*sin(2*pi*y/Ny)", "0.1*sin(2*pi*x/Nx)"]  # without divergence, so that it draws no warning


def versions() -> dict[str, str]:
    installed = {str(package.name).lower(): package.version for package in importlib.metadata.distributions()}
    return {"python": platform.python_version()} | {name: installed[name] for name in _PACKAGES if name in installed}


def blas_libraries() -> list[str]:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)
    from threadpoolctl import threadpool_info

    found = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return [f"{one['internal_api']} {one['version']}, {one['num_threads']} threads" for one in found]


def gpus() -> list[str]:
    """Raises ``DeviceError``, with the fix, if none works."""
    runtime = get_backend("cuda").xp.cuda.runtime
    cards = [runtime.getDeviceProperties(index) for index in range(runtime.getDeviceCount())]
    names = [f"{card['name'].decode()}, sm_{card['major']}{card['minor']}" for card in cards]
    return [f"cuda:{k} {names[k]}, {card['totalGlobalMem'] / 2**30:.0f} GiB" for k, card in enumerate(cards)]


def _random_state(sizes: Sequence[int], bond: int, decay: float) -> MPS:
    random, bonds = np.random.default_rng(0), [1, *[bond] * (len(sizes) - 1), 1]
    cores = [random.standard_normal((bonds[k], size, bonds[k + 1])) for k, size in enumerate(sizes)]
    return MPS(core * decay ** np.arange(core.shape[2]) for core in cores).right_orthonormal()


def checks(device: str) -> Iterator[tuple[str, str | None]]:
    """Each kernel and each route by name, and how it differs from the CPU. A gap is a distance over its bound."""
    backend = get_backend(device)
    xp, hill = backend.xp, {"kind": "gaussian", "center": [9, 5], "sigma": 3}
    plain = Problem([32, 16], 0.8, 5, _VORTEX, hill)
    ball = {"kind": "sphere", "center": [20, 6], "radius": 2}
    faces = {"x": [{"value": 1}, "outflow"], "y": "wall"}
    walled = Problem([30, 13], 0.8, 5, [0.1, 0], hill, obstacle=ball, boundary=faces, project_velocity=True)
    walled = walled.replace(source=hill)

    def gap(problem: Problem, method: str, epsilon: float = 1e-8, dtype: str = "float64") -> float:
        ours, theirs = simulate(problem, epsilon, method, device, dtype=dtype), simulate(problem, 1e-9, "march", "cpu")
        return ours.distance(theirs) / ((ours.error_bound + theirs.error_bound) * theirs.reference_norm)

    def batch() -> float:
        results = simulate_batch([plain, walled, plain.replace(tau=1.3, steps=40)], 1e-8, device)
        return max(r.distance(simulate(r.problem, 1e-9, "march", "cpu")) / (1.1e-8 * r.reference_norm) for r in results)

    def points() -> float:
        phi, nodes = simulate(plain, device="cpu").phi, np.argwhere(np.ones(plain.shape))
        return float(np.abs(to_host(phi.at(xp.asarray(nodes))) - phi.at(nodes)).max()) / 1e-13

    def tall() -> float:
        matrix = np.random.default_rng(0).random((linalg.MOST_ROWS + 5, 2))
        with backend.guarded():
            upper = to_host(linalg.triangle(xp.asarray(matrix)))
        return float(np.abs(upper.T @ upper / (matrix.T @ matrix) - 1).max()) / 1e-11

    def gates() -> float:
        small = circuit(Problem([8], 0.8, 2, [0.1], "1 + x"))
        ours, theirs = (run_circuit(small, 1e-8, device=place).statevector() for place in (device, "cpu"))
        return float(np.linalg.norm(ours - theirs)) / 2e-8

    def every_card() -> float:
        """All are planned before any runs, and read once all have run."""
        names = [f"cuda:{index}" for index in range(xp.cuda.runtime.getDeviceCount())]
        results = [one.run() for one in [plan(plain, method="march", device=name) for name in names]]
        return max(result.distance(results[0]) for result in results) / (2e-6 * results[0].reference_norm)

    def wide(phase: complex = 1.0) -> float:
        state, step = _random_state([8] * 6, 220, 0.97), MPO([phase * np.roll(np.eye(8), 1, 0)[None, ..., None]] * 6)
        ours = march(step, state, 1, epsilon=1e-4, growth=1, device=device)
        return (ours.state.to_host() - step @ state).norm() / (ours.error_bound * ours.reference_norm)

    trials: dict[str, Callable[[], float]] = {
        "sweep kernel": lambda: gap(plain, "march"),
        "sweep kernel, float32": lambda: gap(plain, "march", 1e-2, "float32"),
        "sweep kernel, many steps of a batch": batch,
        "library sweep": wide,
        "library sweep, complex": lambda: wide(0.6 + 0.8j),
        "a tall matrix": tall,
        "points kernel": points,
        "dense kernels": lambda: gap(walled, "dense"),
        "dilated run": lambda: gap(plain.replace(velocity=[0.2, 0.1], steps=3), "dilated"),
        "leap": lambda: gap(plain.replace(steps=60), "leap", 1e-5),
        "circuit": gates,
        "every card": every_card,
    }
    for name, trial in trials.items():
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):  # such as a step repeated on the host
                found = trial()
            yield (name, None if found <= 1 else f"off by {found:.3g} times what is allowed")
        except Exception as error:  # the report must go on, whatever a broken installation raises
            yield (name, f"{type(error).__name__}: {error}")


def stepping(backend: Backend, bond: int, runs: int = 1, steps: int = 1) -> Callable[[], int]:
    """Each call takes up to ``steps`` steps of every run, and returns how many it took of one.

    The flow is uniform, on 2^16 x 2^16 nodes, and the bond dimension is fixed.
    """
    problem = Problem([2**16] * 2, 0.8, 1, [0.2, 0.1])
    flow = Flow.load(problem, 1e-12)
    factors, probe = in_arms(flow.step(problem), flow.layout.centre), (flow.layout.centre, flow.weights)
    states = [DeviceState.load(backend, _random_state(flow.equilibrium.sizes, bond, 1.0))] * runs

    def step() -> int:
        tasks = [Task(factors, state, 0.0, bond, probe) for state in states]
        repeat = Repeat(steps, 0.0, 0.0, steps, 0.0, 1.0) if steps > 1 and can_repeat(tasks[0]) else None
        done = repeat_all(tasks, [repeat] * runs)
        states[:] = [one.state for one in done]
        return len(done[0].trail.norm) if isinstance(done[0], Repeated) else 1

    return step


def step_seconds(backend: Backend, bond: int, runs: int = 1) -> float:
    """Of one step of every run. A batch takes many steps in a launch."""
    step, began = stepping(backend, bond, runs, 1 if runs == 1 else 32), time.perf_counter()
    times: list[float] = []
    while len(times) < 2 or (len(times) < 20 and time.perf_counter() - began < times[0] + 0.3):  # the first compiles
        start, taken = time.perf_counter(), step()
        times.append((time.perf_counter() - start) / taken)
    return min(times[1:])


def speedup(device: str, bond: int, runs: int = 1) -> float:
    """The CPU's time over the device's. On the CPU a batch takes its runs one after another."""
    return runs * step_seconds(get_backend("cpu"), bond) / step_seconds(get_backend(device), bond, runs)


def measure_crossover(device: str, show: Callable[[str], None]) -> Crossover:
    """The least size from which the GPU wins at every size that was tried, or 0. It is saved for device "auto"."""

    def first_win(label: str, sizes: Sequence[int], ratio: Callable[[int], float]) -> int:
        found = 0
        for size in sizes:
            show(f"{label} {size}: the GPU is {(times := ratio(size)):.2g} times as fast")
            found = (found or size) if times > 1 else 0
            if times > 4:
                break
        return found

    bond = first_win("bond", BONDS, lambda size: speedup(device, size))
    runs = first_win("batch", RUNS, lambda size: speedup(device, BATCH_BOND, size))
    crossover, path = Crossover(bond, runs, get_backend(device).model), Crossover.path()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot save the crossover in {path.parent}: {error.strerror}.") from None
    with replacing(path) as file:
        file.write(json.dumps(crossover._asdict()).encode())
    return crossover
