"""Seeded random problems, each with its field and flow worked out again in plain NumPy."""

import itertools
from typing import NamedTuple

import numpy as np

import qlbm_tn as qt
import reference


class Case(NamedTuple):
    problem: qt.Problem
    phi: np.ndarray
    velocity: list

    def populations(self, steps=None):
        steps = self.problem.steps if steps is None else steps
        return reference.populations(self.phi, self.velocity, self.problem.tau, steps, np.longdouble).astype(float)


def random_entry(rng, shape):
    nodes = reference.grid(shape)
    amplitude = float(rng.uniform(0.2, 2) * rng.choice([1, 1, -1]))
    kind = rng.choice(["gaussian", "periodic", "box", "expression", "array", "function"])
    center, sigma = [float(rng.uniform(0, n)) for n in shape], float(rng.uniform(1.5, max(shape) / 6 + 2))
    if kind in ("gaussian", "periodic"):
        reach = 30 if kind == "periodic" else 0
        images = itertools.product(range(-reach, reach + 1), repeat=len(shape))
        values = sum(reference.hill(nodes, np.add(center, np.multiply(k, shape)), sigma) for k in images)
        entry = {"kind": "gaussian", "center": center, "sigma": sigma, "periodic": bool(reach)}
    elif kind == "box":
        lo = [int(rng.integers(-1, n)) for n in shape]
        hi = [int(rng.integers(max(low, 0) + 1, n + 2)) for low, n in zip(lo, shape, strict=True)]
        values = np.prod([(a <= c) & (c < b) for c, a, b in zip(nodes, lo, hi, strict=True)], axis=0)
        entry = {"kind": "box", "lo": lo, "hi": hi}
    elif kind == "expression":
        last = "xy"[len(shape) - 1]
        values = np.tanh((nodes[0] - center[0]) / sigma) * np.cos(2 * np.pi * nodes[-1] / shape[-1]) + 0.25
        entry = {"kind": "expression", "expression": f"tanh((x - {center[0]})/{sigma})*cos(2*pi*{last}/N{last}) + 0.25"}
    else:

        def function(*c):
            return amplitude / (1 + sum((a - b) ** 2 for a, b in zip(c, center, strict=True)) / sigma**2)

        return (function if kind == "function" else function(*nodes)), function(*nodes)
    return entry | {"amplitude": amplitude}, amplitude * values


def random_flow(rng, shape):
    nodes = reference.grid(shape)
    speed = round(float(rng.uniform(0.02, 0.2)), 3)
    wave = np.sin(2 * np.pi * nodes[0] / shape[0])
    kind = rng.choice(["uniform", "compressive", "function", *["shear", "vortex", "array"] * (len(shape) - 1)])
    if kind == "uniform":
        velocity = rng.uniform(-0.32, 0.32, len(shape)).tolist()
        return velocity, velocity
    if kind == "compressive":
        rest = [-0.07] * (len(shape) - 1)
        return [f"0.1 + {speed}*sin(2*pi*x/Nx)/4", *rest], [0.1 + speed * wave / 4, *rest]
    if kind == "function":

        def flow(*c):
            return [speed * np.cos(2 * np.pi * c[-1] / shape[-1]) / (4 + k) + 0.05 for k in range(len(shape))]

        return flow, flow(*nodes)
    if kind == "shear":
        return [f"{speed}*tanh((y - Ny/2)/3)", 0], [speed * np.tanh((nodes[1] - shape[1] / 2) / 3), 0.0]
    values = reference.vortex(*nodes, shape)
    return (reference.VORTEX if kind == "vortex" else np.array(values)), values


def random_case(seed, most_steps=40):
    rng = np.random.default_rng(seed)
    bits = [rng.integers(3, 11)] if rng.random() < 0.3 else rng.integers(3, 7, size=2)
    shape = tuple(int(2**count) for count in bits)
    entries, values = zip(*(random_entry(rng, shape) for _ in range(rng.integers(1, 3))), strict=True)
    given, velocity = random_flow(rng, shape)
    tau = float(rng.choice([0.505, 0.6, 0.8, 1.0, 1.3, 4.0]))
    return Case(qt.Problem(shape, tau, int(rng.integers(1, most_steps)), given, entries), sum(values), velocity)


def vortex_case(shape=(32, 16), tau=1.3, steps=12):
    """Unequal axes and an off-centre hill, so that swapped axes show."""
    nodes = reference.grid(shape)
    center = [0.3 * shape[0], 0.6 * shape[1]]
    problem = qt.Problem(shape, tau, steps, reference.VORTEX, {"kind": "gaussian", "center": center, "sigma": 3})
    return Case(problem, reference.hill(nodes, center, 3), reference.vortex(*nodes, shape))


def random_cores(rng, sites, bond, *physical, decay=0.3, kind=float):
    bonds = [1, *[bond] * (sites - 1), 1]
    shapes = [(left, *physical, right) for left, right in itertools.pairwise(bonds)]
    noise = [rng.normal(size=s) + (1j * rng.normal(size=s) if kind is complex else 0) for s in shapes]
    return [core * decay ** np.arange(core.shape[-1]) for core in noise]


def contract(cores, dtype=None):
    """The vector or matrix of a list of cores, without the package."""
    result = np.ones((1, 1, 1), dtype=dtype or cores[0].dtype)
    for core in cores:
        core = core if core.ndim == 4 else core[:, :, None]
        result = np.einsum("oia,apjb->opijb", result, core)
        result = result.reshape(result.shape[0] * result.shape[1], -1, core.shape[-1])
    return result[:, :, 0] if cores[0].ndim == 4 else result[:, 0, 0]
