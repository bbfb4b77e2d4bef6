"""The LBM with faces, obstacles, sources and decay, on every lattice. It shares no code with the package."""

import itertools
from dataclasses import dataclass, field

import numpy as np

AXES = [sign * unit for unit in np.eye(3, dtype=int) for sign in (1, -1)]
LATTICES = {
    "D1Q3": ([(0,), (1,), (-1,)], [4, 1, 1], 3),
    "D2Q5": ([(0, 0), *(e[:2] for e in AXES[:4])], [2, 1, 1, 1, 1], 3),
    "D2Q9": ([(0, 0), *(e[:2] for e in AXES[:4]), (1, 1), (-1, -1), (1, -1), (-1, 1)], [16, *[4] * 4, *[1] * 4], 3),
    "D3Q7": ([(0, 0, 0), *AXES], [2, *[1] * 6], 4),
}


@dataclass
class Given:
    """A face whose ``value``, a function of the step, is held, is a flux, or lies beyond a ``transfer`` coefficient."""

    kind: str
    value: object
    transfer: float = 0.0


@dataclass
class Setup:
    lattice: str
    phi: np.ndarray
    tau: float
    velocity: object  # a function of the step
    faces: list = field(default_factory=list)  # (low, high) for each axis: a word, a number or a Given
    solid: object = False
    source: object = 0.0  # or a function of the step
    decay: float = 0.0
    magic: float | None = None
    steady: bool = False  # then the a_i are only worked out once
    known: object = None
    held: object = np.nan  # the value of each solid node that has one

    def __post_init__(self):
        moves, weights, self.inverse_speed = LATTICES[self.lattice]
        self.moves, self.weights = np.array(moves), np.array(weights, np.longdouble) / sum(weights)
        self.opposite = [self.moves.tolist().index((-move).tolist()) for move in self.moves]
        self.faces = self.faces or [("periodic", "periodic")] * self.phi.ndim
        self.solid = np.broadcast_to(self.solid, self.phi.shape)

    def coefficients(self, step):
        if self.steady and self.known is not None:
            return self.known
        u = np.array([np.broadcast_to(part, self.phi.shape) for part in self.velocity(step)], self.weights.dtype)
        self.known = np.array(
            [
                w * (1 + self.inverse_speed * np.tensordot(e, u, 1))
                for e, w in zip(self.moves, self.weights, strict=True)
            ]
        )
        return self.known

    def upstream(self, values, move, beyond=None):
        """``values`` at x - move. Past a face that is not periodic it is ``beyond(rule)``, or else the last node's."""
        for axis, (shift, (low, high)) in enumerate(zip(move, self.faces, strict=True)):
            if shift:
                values = np.roll(values, shift, axis)
                rule, edge = (low, 0) if shift > 0 else (high, -1)
                if rule != "periodic":
                    line = np.moveaxis(values, axis, 0)
                    line[edge] = line[(edge + shift) % len(line)] if beyond is None else beyond(rule)
        return values

    def step(self, f, time, driven=True):
        a = self.coefficients(time)
        excess = f - a * f.sum(axis=0)
        even_tau = self.tau if self.magic is None else 0.5 + self.magic / (self.tau - 0.5)
        even, odd = (excess + excess[self.opposite]) / 2, (excess - excess[self.opposite]) / 2
        star = np.exp(-self.weights.dtype.type(self.decay)) * (f - even / even_tau - odd / self.tau)
        source = self.source(time) if callable(self.source) else self.source
        star = self.star = (
            star + driven * np.multiply.outer(self.weights, np.broadcast_to(source, self.phi.shape))
        ) * ~self.solid
        new = np.empty_like(f)
        for j, move in enumerate(self.moves):
            back, blocked = star[self.opposite[j]], self.upstream(self.solid, move, lambda rule: rule == "wall")
            walled, total, count = blocked.copy(), np.zeros(self.phi.shape), np.zeros(self.phi.shape)
            opened, closed, conducts, crosses = np.zeros((4, *self.phi.shape), bool)
            beta, entering = np.zeros((2, *self.phi.shape), self.weights.dtype)
            for axis, side in itertools.product(range(self.phi.ndim), (0, 1)):
                rule, at = self.faces[axis][side], (slice(None),) * axis + (-side,)
                crosses[at] |= move[axis] == 1 - 2 * side and rule != "periodic"
                if move[axis] == 1 - 2 * side and isinstance(rule, Given):
                    value = np.broadcast_to(rule.value(time), self.phi.shape)[at]
                    if rule.kind == "value":
                        total[at] += value
                        count[at] += 1
                    else:
                        conducts[at] = True
                        beta[at] += rule.transfer * self.inverse_speed
                        entering[at] += self.inverse_speed * value * (rule.transfer if rule.kind == "transfer" else 1)
                elif move[axis] == 1 - 2 * side and rule == "wall":
                    walled[at] = closed[at] = True
                elif move[axis] == 1 - 2 * side and rule == "open":
                    opened[at] = True
                elif move[axis] == 1 - 2 * side and not isinstance(rule, str):
                    total[at] += rule
                    count[at] += 1
            pulled = np.where(walled, back, self.upstream(star[j], move))
            pulled = np.where(opened & ~closed, back * a[j] / a[self.opposite[j]], pulled)
            surface = np.where(crosses, np.nan, self.upstream(np.broadcast_to(self.held, self.phi.shape), move))
            pulled = np.where(np.isnan(surface), pulled, 2 * self.weights[j] * driven * surface - back)
            pulled = np.where(
                conducts, ((1 - beta) * back + 2 * self.weights[j] * driven * entering) / (1 + beta), pulled
            )
            new[j] = np.where(count, 2 * self.weights[j] * driven * total / np.maximum(count, 1) - back, pulled)
        return new * ~self.solid

    def populations(self, steps):
        f = self.coefficients(0) * self.phi * ~self.solid
        for time in range(steps):
            f = self.step(f, time)
        return f.astype(float)

    def flux(self, after, axis, side):
        """What left in the last step, which gave ``after``. A population that crosses two faces counts half at each."""
        at, total = (slice(None),) * axis + (-side,), 0.0
        for i, move in enumerate(self.moves):
            faces = np.zeros(self.phi.shape)
            for other in np.flatnonzero(move):
                faces[(slice(None),) * other + (-int(move[other] > 0),)] += self.faces[other][0] != "periodic"
            if move[axis] == 2 * side - 1:
                total += np.sum((self.star[i] - after[self.opposite[i]])[at] / faces[at])
        return float(total)

    def step_norm(self, time=0):
        before, after = (np.sqrt(self.coefficients(t)) for t in (time, time + 1))
        units = np.eye(before.size).reshape(-1, *before.shape)
        columns = [(self.step(unit * before * ~self.solid, time, False) / after).ravel() for unit in units]
        return np.linalg.norm(np.array(columns, float), 2)


def random_setup(seed, most_nodes=24, most_steps=25, leaving="outflow"):
    """The keys of a case that mixes every feature, and the same case for the reference."""
    rng = np.random.default_rng(seed)
    lattice = str(rng.choice(["D1Q3", "D2Q5", "D2Q5", "D2Q9", "D3Q7"]))
    count = int(lattice[1])
    most = {1: 8 * most_nodes, 2: most_nodes, 3: max(3, most_nodes // 3)}[count]
    shape = [
        int(rng.choice([rng.integers(1, most + 1), 2 ** rng.integers(1, most.bit_length())])) for _ in range(count)
    ]
    nodes = np.meshgrid(*(np.arange(float(n)) for n in shape), indexing="ij")
    case = {"shape": shape, "lattice": lattice, "tau": float(rng.choice([0.6, 0.8, 1.0, 1.4]))}
    case["steps"] = int(rng.integers(1, most_steps))

    def place():
        return [float(rng.uniform(0, n)) for n in shape]

    def shape_entry(size):
        center, kind = place(), rng.choice(["gaussian", "sphere", "box", "array"])
        squares = sum((c - m) ** 2 for c, m in zip(nodes, center, strict=True))
        if kind == "sphere" or (kind == "gaussian" and size < 2):
            return {"kind": "sphere", "center": center, "radius": size}, 1.0 * (squares <= size**2)
        if kind == "box":
            inside = np.prod([(m - size <= c) & (c < m + 1) for c, m in zip(nodes, center, strict=True)], axis=0)
            return {"kind": "box", "lo": [m - size for m in center], "hi": [m + 1 for m in center]}, 1.0 * inside
        values = np.exp(-squares / (2 * size**2)) if size >= 2 else 1.0 * (rng.random(shape) < 0.08)
        return ({"kind": "gaussian", "center": center, "sigma": size} if kind == "gaussian" else values), values

    last, speeds = "xyz"[count - 1], rng.uniform(-0.1, 0.1, count).round(3)
    wave = np.sin(2 * np.pi * nodes[-1] / shape[-1] + 1)
    texts, first = {
        "uniform": (f"{speeds[0]}", lambda t: speeds[0]),
        "rest": ("0", lambda t: 0.0),
        "wave": (f"0.05*sin(2*pi*{last}/N{last} + 1)", lambda t: 0.05 * wave),
        "parabola": (
            f"0.3*({last}/N{last})*(1 - {last}/N{last})",
            lambda t: 0.3 * nodes[-1] / shape[-1] * (1 - nodes[-1] / shape[-1]),
        ),
        "pulsing": (f"0.02 + 0.05*cos(t/9)*sin(2*pi*{last}/N{last} + 1)", lambda t: 0.02 + 0.05 * np.cos(t / 9) * wave),
        "travelling": (
            f"0.05*sin(2*pi*{last}/N{last} - t/7)",
            lambda t: 0.05 * np.sin(2 * np.pi * nodes[-1] / shape[-1] - t / 7),
        ),
        "tangled": (f"0.05*tanh(({last} - t/3)/9)", lambda t: 0.05 * np.tanh((nodes[-1] - t / 3) / 9)),
    }[flow := rng.choice(["uniform", "rest", "wave", "parabola", "pulsing", "travelling", "tangled"])]
    others = (speeds[1:] * (flow != "rest") * rng.integers(2)).tolist()
    case["velocity"] = [texts, *others]
    case["initial"], phi = shape_entry(float(rng.uniform(2, 5)))
    options = {}

    def face():
        return [lambda: "wall", lambda: leaving, lambda: round(float(rng.uniform(-1, 1)), 2)][rng.integers(3)]()

    faces = [("periodic", "periodic") if rng.random() < 0.4 else (face(), face()) for _ in shape]
    rules = [[rule if isinstance(rule, str) else {"value": rule} for rule in pair] for pair in faces]
    case["boundary"] = dict(zip("xyz", rules, strict=False))
    if rng.random() < 0.4 and np.prod(shape) > 12:
        case["obstacle"], masks = zip(*(shape_entry(float(rng.uniform(0.8, 1.9))) for _ in range(2)), strict=True)
        options["solid"] = sum(masks) > 0
    if rng.random() < 0.4:
        case["source"], options["source"] = shape_entry(2.5)
    if rng.random() < 0.3:
        case["decay"] = options["decay"] = 0.02
    if rng.random() < 0.3:
        case["collision"], case["magic"] = "trt", float(rng.choice([0.25, 1 / 12]))
        options["magic"] = case["magic"]
    return case, Setup(lattice, phi, case["tau"], lambda t: [first(t), *others], faces, **options)
