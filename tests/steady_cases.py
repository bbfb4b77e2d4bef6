"""Seeded steady cases, and their exact states from a direct solve that shares no code with the package."""

import dataclasses

import numpy as np
import scipy.sparse as sparse
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import qlbm_tn as qt
import transport
from driven_cases import formula


def step_matrix(setup):
    """Found by stepping unit populations that lie too far apart to meet."""
    shape, size = setup.phi.shape, len(setup.moves)
    nodes, rows, columns, entries = np.indices(shape), [], [], []
    colours = [np.where(own >= n - n % 3, own - (n - n % 3) + 3, own % 3) for own, n in zip(nodes, shape, strict=True)]
    colours, numbers = np.ravel_multi_index(colours, [5] * len(shape)), np.arange(setup.phi.size).reshape(shape)
    for colour in np.unique(colours):
        chosen = colours == colour
        modes = ["wrap" if pair[0] == "periodic" else "nearest" for pair in setup.faces]
        owners = ndimage.maximum_filter(np.where(chosen, numbers, -1), 3, mode=modes)
        for direction in range(size):
            unit = np.zeros((size, *shape), np.longdouble)
            unit[direction] = chosen & ~setup.solid
            image = setup.step(unit, 0, False).reshape(size, -1)
            to, node = np.nonzero(image)
            rows.append(to * numbers.size + node)
            columns.append(direction * numbers.size + owners.ravel()[node])
            entries.append(image[to, node].astype(float))
    return sparse.csc_array(
        (np.hstack(entries), (np.hstack(rows), np.hstack(columns))), shape=(size * numbers.size,) * 2
    )


def exact_state(setup):
    """Long implicit steps from the initial field, which keep the mass of every sealed part. Their residuals are
    taken in extended precision.
    """
    f, matrix = setup.coefficients(0) * setup.phi * ~setup.solid, step_matrix(setup)
    solve, first = splu((sparse.eye_array(f.size) * (1 + 1e-9) - matrix).tocsc()).solve, None
    parts = connected_components(matrix, directed=False)[1]
    sealed = np.bincount(parts, abs(matrix.sum(axis=0) - 1) > 1e-12) == 0
    start = f

    def level(values):
        """Their mean over each sealed part, where rounding alone would make the mass drift."""
        totals = np.zeros(len(sealed), np.longdouble)
        np.add.at(totals, parts, values.ravel())
        return (sealed * totals / np.bincount(parts))[parts].reshape(f.shape)

    for _ in range(8):
        f = f + level(start - f)
        load, change = setup.step(f, 0) - f, 0 * f
        load -= level(load)
        for _ in range(3):
            left = load + setup.step(change, 0, False) - change - change / 10**9
            change = change + solve(left.astype(float).ravel()).reshape(f.shape)
        f, first = f + change, first or np.linalg.norm(change)
    assert np.linalg.norm(change) < 1e-8 * first or not first
    return (f + level(start - f)).astype(float)


def built(case, solid=False, held=np.nan):
    """The problem, and its plain reference. Its formulas are in lattice units."""
    problem = qt.Problem.from_dict(case | {"steady": True})
    shape, given = problem.shape, problem.to_dict()

    def field(value):
        return formula(value, shape)(0) if isinstance(value, str) else value

    def face(rule):
        if isinstance(rule, str):
            return rule
        kind, value = "transfer" if "transfer" in rule else next(iter(rule)), field(rule.get("value", rule.get("flux")))
        return transport.Given(kind, lambda t: value, rule.get("transfer", 0.0))

    faces = [tuple(map(face, given.get("boundary", {}).get(name, ["periodic"] * 2))) for name in "xyz"[: len(shape)]]
    velocity, phi = [*map(field, given["velocity"])], field(case.get("initial", "0")) * np.ones(shape)
    setup = transport.Setup(problem.lattice.name, phi, case.get("tau"), lambda t: velocity, faces, solid, held=held)
    tau = case.get("tau") or 0.5 + setup.inverse_speed * np.asarray(field(case["diffusivity"]), np.longdouble)
    source = field(case.get("source", "0"))
    return problem, dataclasses.replace(
        setup, tau=tau, source=source, decay=problem.decay, magic=problem.magic, steady=True
    )


def random_case(seed, smooth=False):
    """With ``smooth`` it has only what bases take, on a grid that they do not fill."""
    rng = np.random.default_rng(seed)
    count = int(rng.choice([1, 2, 2] if smooth else [1, 2, 2, 2, 3]))
    low, high = ({1: (400, 2000), 2: (50, 90)} if smooth else {1: (8, 200), 2: (8, 30), 3: (5, 10)})[count]
    shape, names = rng.integers(low, high, count).tolist(), "xyz"[:count]
    x, y = (f"(({name} + 0.5)/N{name})" for name in (names[0], names[-1]))
    case = {"shape": shape, "tau": float(rng.choice([0.55, 0.7, 1.0, 1.6])), "initial": f"1 + {x}*{y}"}
    case["collision"] = str(rng.choice(["trt", "bgk"]))
    speed = round(float(rng.uniform(0.2, 1) * min(0.05, (case["tau"] - 0.5) * min(0.3, 20 / shape[0]))), 5)

    def face():
        value = str(rng.choice(["0", "1", f"cos(3*{y}) + {x}", f"(1 + sign({y} - 0.41))/2"]))
        return [{"value": value}, {"value": value}, {"transfer": 0.05, "value": value}, {"flux": 0.001}, "wall"][
            rng.integers(5)
        ]

    kind, velocity = str(rng.choice(["rest", "through", "cell", "sealed", "periodic"])), ["0"] * count
    faces = [["periodic"] * 2 if rng.random() < 0.3 else [face(), face()] for _ in shape]
    faces[0] = [{"value": f"1 + {y}"}, face()]
    if kind == "through":
        velocity[0] = f"{speed}" + f"*4*{y}*(1 - {y})" * (count > 1)
        faces[0][1] = "open" if smooth or rng.random() < 0.7 else {"value": "0"}
    if kind in ("cell", "sealed") and count > 1:
        velocity[0] = f"{speed}*sin(pi*{x})*cos(pi*{y})"
        velocity[-1] = f"-{speed * shape[-1] / shape[0]}*cos(pi*{x})*sin(pi*{y})"
        faces[-1] = ["wall"] * 2
    if kind == "periodic":
        velocity[0] = f"{speed}" + f"*sin(2*pi*{y})" * (count > 1)
    if kind in ("sealed", "periodic"):
        faces = [["wall" if kind == "sealed" else "periodic"] * 2] * count
    case |= {"velocity": velocity, "boundary": dict(zip(names, faces, strict=True))}
    solid, held = False, np.nan
    if rng.random() < 0.25:
        case["decay"] = float(rng.choice([1, 30])) / max(shape) ** 2
    if not smooth and count > 1 and rng.random() < 0.6:
        solid = ndimage.gaussian_filter(rng.standard_normal(shape), 0.8) > 0.1
        case |= {"obstacle": {"kind": "array", "array": 1.0 * solid}, "project_velocity": kind == "through"}
        case["velocity"] = velocity if kind == "through" else ["0"] * count
        if rng.random() < 0.3:
            case["obstacle"]["value"] = held = 0.5
            held = np.where(solid, held, np.nan)
    if "decay" in case or (solid is False and rng.random() < 0.6):
        case["source"] = f"cos(2*pi*{x})*(1 + {y if count > 1 else 0})/Nx^2"
    if not smooth and count == 2 and rng.random() < 0.15:
        case["lattice"] = "D2Q9"
    if not smooth and rng.random() < 0.25:
        case["diffusivity"] = f"{(case.pop('tau') - 0.5) / 3}*(5.5 + 4.5*sign({x} + {y} - 0.93))"
    return built(case, solid, held)
