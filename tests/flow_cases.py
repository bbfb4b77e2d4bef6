"""Seeded cases whose flow meets obstacles or fixed values, each with its plain reference."""

import numpy as np
from scipy import ndimage

import qlbm_tn as qt
import transport


def random_case(seed):
    """Even seeds have obstacles and a projected flow. Odd ones have a flow between two fixed values."""
    rng = np.random.default_rng(seed)
    tau, magic = float(rng.choice([0.56, 0.65, 0.8, 1.0, 1.5])), 0.25 if rng.random() < 0.3 else None
    speed, solid, ends = float(rng.uniform(0.005, 0.04)), False, (1.0, 0.0)
    if seed % 2:
        shape = [int(rng.integers(20, 200))] if rng.random() < 0.6 else rng.integers(12, 40, 2).tolist()
        steps = int(rng.choice([2000, 30_000]))
    else:
        shape, steps = rng.integers(20, 48, 2).tolist(), int(rng.choice([500, 3000]))
        x, y = np.indices(shape)
        solid = (x - shape[0] / 3) ** 2 + (y - shape[1] / 2) ** 2 < (shape[1] / 5) ** 2
        solid = solid if rng.random() < 0.5 else ndimage.gaussian_filter(rng.standard_normal(shape), 1.5) > 0.2
        ends = [("periodic", "periodic"), (1.0, "outflow"), (1.0, "open"), ends][rng.integers(4)]
    faces = [ends, [("periodic", "periodic"), ("wall", "wall"), ("wall", 0.5)][rng.integers(3)]][: len(shape)]
    rules = [[rule if isinstance(rule, str) else {"value": rule} for rule in pair] for pair in faces]
    case = {"shape": shape, "tau": tau, "steps": steps, "velocity": [speed, 0][: len(shape)], "initial": "1 - x/Nx"}
    case |= {"boundary": dict(zip("xy", rules, strict=False)), "collision": magic and "trt"}
    problem = qt.Problem.from_dict(case | ({} if seed % 2 else {"obstacle": 1.0 * solid, "project_velocity": True}))
    velocity, phi = [source.given for source in problem.velocity], 1 - np.indices(shape)[0] / shape[0]
    lattice = problem.lattice.name
    return problem, transport.Setup(lattice, phi, tau, lambda t: velocity, faces, solid, magic=magic, steady=True)
