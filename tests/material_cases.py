"""Seeded small cases with tensors, capacities, materials and patches, and a plain LBM that shares no code with ours.

python tests/material_cases.py 0 500
"""

import collections
import sys
import warnings

import numpy as np

import qlbm_tn as qt

LATTICES = {1: (2 / 3, 1 / 6, 1 / 3), 2: (1 / 3, 1 / 6, 1 / 3), 3: (1 / 4, 1 / 8, 1 / 4)}
PROPERTIES = "diffusivity", "capacity", "decay"


class PlainLbm:
    """It holds the true populations, whose sum is the capacity times phi."""

    def __init__(self, case):
        self.shape, self.count = tuple(case["shape"]), len(case["shape"])
        self.rest, self.weight, self.speed = LATTICES[self.count]
        self.nodes = dict(zip("xyz", np.indices(self.shape) * 1.0, strict=False))
        found = self.properties({"capacity": 1, "decay": 0} | case)
        for entry in case.get("material", ()):
            inside = self.inside(entry)
            for name, values in self.properties(entry).items():
                found[name] = np.where(
                    inside.reshape(*self.shape, *[1] * (values.ndim - self.count)), values, found[name]
                )
        tensor, self.capacity, self.keep = found["diffusivity"], found["capacity"], np.exp(-found["decay"])
        self.odd = np.eye(self.count) - np.linalg.inv(np.eye(self.count) / 2 + tensor / self.speed)
        mean = np.einsum("...ii->...i", tensor).prod(axis=-1) ** (1 / self.count) / self.speed
        self.even = 1 - 1 / (0.5 + (mean if case["collision"] == "bgk" else case.get("magic", 0.25) / mean))
        self.velocity = [*map(self.field, case["velocity"])]
        self.source, self.faces = self.field(case.get("source", 0)), case["boundary"]
        self.start = self.equilibrium(self.field(case["initial"]))

    def field(self, given):
        names = self.nodes | {f"N{axis}": n for axis, n in zip("xyz", self.shape, strict=False)} | vars(np)
        return (eval(given.replace("^", "**"), names) if isinstance(given, str) else given) + np.zeros(self.shape)

    def inside(self, entry):
        if entry["kind"] == "sphere":
            squares = sum((c - middle) ** 2 for c, middle in zip(self.nodes.values(), entry["center"], strict=True))
            return squares <= entry["radius"] ** 2
        return np.all(
            [(lo <= c) & (c < hi) for c, lo, hi in zip(self.nodes.values(), entry["lo"], entry["hi"], strict=True)],
            axis=0,
        )

    def properties(self, table):
        found = {name: self.field(table[name]) for name in PROPERTIES[1:] if name in table}
        if "diffusivity" in table:
            given, axes = table["diffusivity"], "xyz"[: self.count]
            given = given if isinstance(given, dict) else dict.fromkeys(axes, given)
            rows = [[self.field(given.get("".join(sorted({a, b})), 0)) for a in axes] for b in axes]
            found["diffusivity"] = np.moveaxis(rows, (0, 1), (-2, -1))
        return found

    def shares(self):
        moving = [self.weight * (1 + sign * u / self.speed) for u in self.velocity for sign in (1, -1)]
        return np.array([self.capacity - 1 + self.rest, *moving])

    def equilibrium(self, phi):
        return self.shares() * phi

    def phi(self, f):
        return f.sum(axis=0) / self.capacity

    def entering(self, rule, leaving, own, ratio):
        """What a face sends in, at every node of the grid as if it lay on that face."""
        if isinstance(rule, str):
            return {"wall": leaving, "open": leaving * ratio, "outflow": own}[rule]
        if "between" in rule:
            inside = np.all(
                [(lo <= self.nodes[a]) & (self.nodes[a] < hi) for a, (lo, hi) in rule["between"].items()], axis=0
            )
            here = rule.get("rule") or {key: rule[key] for key in rule.keys() - {"between", "elsewhere"}}
            return np.where(
                inside, *(self.entering(one, leaving, own, ratio) for one in (here, rule.get("elsewhere", "wall")))
            )
        if "transfer" in rule:
            beta = self.field(rule["transfer"]) / self.speed
            return ((1 - beta) * leaving + 2 * self.weight * beta * self.field(rule["value"])) / (1 + beta)
        if "flux" in rule:
            return leaving + 2 * self.weight * self.field(rule["flux"]) / self.speed
        return 2 * self.weight * self.field(rule["value"]) - leaving

    def step(self, f):
        """With what leaves through each face."""
        balanced = self.equilibrium(self.phi(f))
        excess, after = f - balanced, balanced.copy()
        sums, currents = (
            excess[1::2] + excess[2::2],
            np.einsum("...kl,l...->k...", self.odd, excess[1::2] - excess[2::2]),
        )
        after[0] += self.even * excess[0]
        after[1::2] += (self.even * sums + currents) / 2
        after[2::2] += (self.even * sums - currents) / 2
        after = after * self.keep + np.multiply.outer([self.rest, *[self.weight] * (2 * self.count)], self.source)
        new, shares, left = after.copy(), self.shares(), {}
        for axis, name in enumerate(self.nodes):
            for side, rule in enumerate(self.faces.get(name, [None, None])):
                inward, outward, edge = 1 + 2 * axis + side, 2 + 2 * axis - side, (slice(None),) * axis + (-side,)
                new[inward] = np.roll(after[inward], 1 - 2 * side, axis)
                if rule:
                    ratio = shares[inward] / shares[outward]
                    new[inward][edge] = self.entering(rule, after[outward], after[inward], ratio)[edge]
                    left[name + "-+"[side]] = (after[outward] - new[inward])[edge].sum()
        return new, left

    def as_matrix(self):
        """The step of the populations and a constant 1."""
        shape, size = self.start.shape, self.start.size
        constant = self.step(np.zeros(shape))[0].ravel()
        columns = [self.step(unit.reshape(shape))[0].ravel() - constant for unit in np.eye(size)]
        return np.block([[np.array(columns).T, constant[:, None]], [np.zeros(size), 1.0]])

    def before_last_step(self, steps):
        """Without ``steps``, the steady state."""
        if steps and steps < 3000:
            f = self.start
            for _ in range(steps - 1):
                f = self.step(f)[0]
            return f
        matrix = self.as_matrix()
        if steps:
            return (np.linalg.matrix_power(matrix, steps - 1) @ np.append(self.start, 1.0))[:-1].reshape(
                self.start.shape
            )
        return np.linalg.solve(np.eye(len(matrix) - 1) - matrix[:-1, :-1], matrix[:-1, -1]).reshape(self.start.shape)


def random_case(seed):
    """Lines are long enough for splines. A leap gets boxes, and the dense method spheres too."""
    rng = np.random.default_rng(seed)
    method, steady = ("leap", "leap", "dense", "leap", "march")[seed % 5], seed % 3 == 0 and seed % 5 < 4
    shape = [[int(rng.integers(90, 260))], [int(rng.integers(60, 90)), 3], [7, 6], [4, 3, 3]][
        rng.choice(4, p=[0.3, 0.3, 0.3, 0.1])
    ]
    shape = [int(n) for n in rng.permutation(shape)]
    axes, rich = "xyz"[: len(shape)], method != "march"

    def maybe(chance=0.5):
        return rng.random() < chance

    def field(size, among=axes):
        if not among or maybe(0.4):
            return float(size * rng.uniform(0.5, 1.5))
        waves = " + ".join(f"{rng.uniform(1, 4):.2f}*{axis}/N{axis}" for axis in among if maybe(0.7)) or "1"
        return f"{size:.4g}*(1 + 0.5*sin({waves}))"

    def properties(chance):
        size, found = float(10 ** rng.uniform(-1.5, 0)), {}
        if maybe(chance):
            found["diffusivity"] = field(size)
            if rich and len(shape) > 1 and maybe():
                found["diffusivity"] = {axis: field(size * rng.choice([1, 4])) for axis in axes}
                found["diffusivity"] |= {"xy": field(size * rng.choice([-0.3, 0.3]))} if maybe() else {}
        found |= {"capacity": field(rng.choice([2.5, 20]))} if rich and maybe() else {}
        return found | ({"decay": field(10 ** rng.uniform(-4, -1))} if rich and maybe() else {})

    def window(length):
        low = int(rng.integers(length - 1))
        return [low - 0.5, int(rng.integers(low + 1, length)) - 0.5]

    def rule(along, depth=0):
        kinds = ["wall", "open", {"value": field(1, along)}, {"flux": field(0.01, along)}]
        kinds += [{"transfer": field(0.05, along * rich), "value": field(1, along)}] * 2
        found = (kinds + ["outflow"] * (method == "dense" and not steady))[
            rng.integers(len(kinds) + (method == "dense" and not steady))
        ]
        if not along or depth or maybe():
            return found
        axis = str(rng.choice([*along]))
        found = {"rule": found} if isinstance(found, str) else found
        return found | {"between": {axis: window(shape[axes.index(axis)])}, "elsewhere": rule(along, 1)}

    case = {"shape": shape, "initial": f"1 + cos(2*pi*x/Nx) + {field(1)}"} | properties(1.0)
    case |= {"capacity": f"{case['capacity']} + x/Nx"} if "capacity" in case else {}  # one number would be divided out
    case["material"] = []
    for _ in range(rng.integers(3)):
        low, high = zip(*map(window, shape), strict=True)
        where = {"kind": "box", "lo": low, "hi": high}
        where = {"kind": "sphere", "center": low, "radius": 2.2} if method == "dense" and maybe() else where
        case["material"].append(where | (properties(0.7) or {"diffusivity": 0.05}))
    case["boundary"] = {axis: [rule(axes.replace(axis, "")) for _ in "-+"] for axis in axes if maybe(0.7)}
    if steady:
        case["boundary"]["x"] = [rule(axes[1:]), {"value": 0.5}]
    speed = float(rng.choice([0, 1e-4, 1e-3]))
    case["velocity"] = [
        field(speed, axes.replace(axis, "")) * (axis not in case["boundary"] or maybe(0.2)) or 0.0 for axis in axes
    ]
    case |= {"source": f"{field(1e-3)}"} if maybe(0.3) else {}
    case |= {"collision": "bgk"} if maybe(0.2) else {"collision": "trt", "magic": float(rng.choice([0.25, 0.25, 0.1]))}
    return case | (
        {"steady": True} if steady else {"steps": int(rng.choice([7, 60] if method != "leap" else [300, 2500]))}
    ), method


def outcome(seed, device="cpu"):
    """Raises ``AssertionError`` if a bound fails."""
    case, method = random_case(seed)
    rng, lbm = np.random.default_rng(seed), PlainLbm(case)
    place = [int(rng.integers(length)) for length in case["shape"]]
    asked = {"point": {"at": place}} | {
        axis + side: {"flux": axis + side} for axis in case["boundary"] for side in "-+"
    }
    with warnings.catch_warnings(action="ignore"):
        try:
            problem, epsilon = qt.Problem.from_dict(case), float(rng.choice([1e-2, 1e-4, 1e-7]))
            result = qt.simulate(problem, epsilon, method, device, quantities=asked, strict=False)
        except qt.InputError as error:
            return f"refused: {str(error)[:60]}"
    if not result.certified:
        return "estimated"
    f, left = lbm.step(lbm.before_last_step(case.get("steps")))
    phi = lbm.phi(f)
    slack, bound = 1e-11 * np.linalg.norm(phi), result.error_bound * result.reference_norm  # the reference rounds too
    assert np.linalg.norm(result.phi.to_numpy() - phi) <= bound + slack, seed
    moving = np.array([result.population(i).to_numpy() for i in range(1, len(f))])
    assert np.linalg.norm((moving - f[1:]) / np.sqrt(lbm.shares()[1:])) <= bound + 10 * slack, seed
    assert abs(result.mass - f.sum()) <= np.linalg.norm(lbm.capacity) * (bound + 1e3 * slack), seed
    for name, exact in (left | {"point": phi[tuple(place)]}).items():
        assert abs(result.quantities[name].value - exact) <= result.quantities[name].bound + slack, (seed, name)
    return "certified" if result.error_bound <= epsilon else "certified above epsilon"


if __name__ == "__main__":
    print(dict(collections.Counter(map(outcome, range(*map(int, sys.argv[1:]))))))
