"""Seeded cases for the leap, smooth enough that its bases are far from complete, each with its plain reference."""

import numpy as np

import transport

SHAPES = {1: (900, 3000), 2: (90, 170), 3: (40, 56)}


def random_case(seed, count=None):
    rng = np.random.default_rng(seed)
    count = count or int(rng.choice([1, 1, 2]))
    shape = [int(rng.integers(*SHAPES[count])) for _ in range(count)]
    names, tau = "xyz"[:count], float(rng.choice([0.51, 0.56, 0.8, 1.0, 1.4, 3.0]))
    steps = int(rng.integers(*{1: (1500, 5000), 2: (250, 600), 3: (90, 140)}[count]))
    nodes = np.meshgrid(*(np.arange(float(n)) for n in shape), indexing="ij")
    case, options = {"shape": shape, "tau": tau, "steps": steps}, {}

    def entry(amplitude=1.0):
        center, sigma = [float(rng.uniform(0.35, 0.65) * n) for n in shape], float(rng.uniform(0.05, 0.09) * min(shape))
        if count < 3 and rng.random() < 0.25:
            low, high = ([round(c + side * 2 * sigma) for c in center] for side in (-1, 1))
            inside = np.prod([(a <= c) & (c < b) for c, a, b in zip(nodes, low, high, strict=True)], axis=0)
            return {"kind": "box", "lo": low, "hi": high, "amplitude": amplitude}, amplitude * inside
        sigma *= 1.6 if count == 3 else 1
        values = np.exp(-sum((c - m) ** 2 for c, m in zip(nodes, center, strict=True)) / (2 * sigma**2))
        return {"kind": "gaussian", "center": center, "sigma": sigma, "amplitude": amplitude}, amplitude * values

    def value():
        return float(rng.choice([0.0, 1.0, -0.4]))

    speed = round(float(rng.uniform(0.2, 1) * min(0.08, 4 * (tau - 0.5), 0.6 * shape[0] / steps)), 4)
    x, y = (f"(({name} + 0.5)/N{name})" for name in (names[0], names[-1]))
    beat = rng.choice(["", "", f"*(1 + 0.5*sin(t/{steps // 7}))"])
    flow = rng.choice(["through", "through", "closed", "periodic", "any"])
    texts, faces = ["0"] * count, [("periodic",) * 2 if rng.random() < 0.3 else ("wall", value()) for _ in shape]
    if flow == "through":
        texts[0] = f"{speed}{beat}" + f"*4*{y}*(1 - {y})" * (count > 1)
        faces[0] = (value(), str(rng.choice(["open", "open", "outflow"])))
    elif flow == "closed":
        texts[0] = f"{speed / 4}{beat}*sin(pi*{x})"
        if count > 1:
            texts[0] = f"{speed}{beat}*sin(pi*{x})*cos(pi*{y})"
            texts[-1] = f"-{speed * shape[-1] / shape[0]}{beat}*cos(pi*{x})*sin(pi*{y})"
        faces[0] = faces[-1] = ("wall", "wall")
    elif flow == "periodic":
        texts = [f"{speed}*(0.5 + 0.2*sin(2*pi*{y} - {'t/500' if beat else 1}))"] + [f"{speed / 2}"] * (count - 1)
        faces = [("periodic",) * 2] * count
    else:
        texts[0] = f"{speed}/(2 + {x}*{y}{' + t/' + str(steps) if beat and count < 3 else ''})"
        faces[0] = (value(), [value(), "wall", "open"][rng.integers(3)])
    case["velocity"] = texts
    rules = [[rule if isinstance(rule, str) else {"value": rule} for rule in pair] for pair in faces]
    case["boundary"] = dict(zip(names, rules, strict=True))
    case["initial"], phi = entry()
    if rng.random() < 0.4:
        case["source"], options["source"] = entry(3 / steps)
    if rng.random() < 0.4:
        case["decay"] = options["decay"] = float(rng.choice([1, 8])) / steps
    if rng.random() < 0.3:
        case["collision"], options["magic"] = "trt", 0.25

    known = dict(zip(names, nodes, strict=True)) | {f"N{name}": n for name, n in zip(names, shape, strict=True)}
    known |= {"sin": np.sin, "cos": np.cos, "pi": np.pi}
    codes = [compile(text, "velocity", "eval") for text in texts]
    lattice = ["D1Q3", "D2Q5", "D3Q7"][count - 1]
    setup = transport.Setup(
        lattice, 1.0 * phi, tau, lambda t: [eval(c, known | {"t": t}) for c in codes], faces, **options
    )
    setup.weights, setup.steady = setup.weights.astype(float), not beat
    return case, setup
