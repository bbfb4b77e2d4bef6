"""Faces, sources, obstacles and diffusivities that vary, added to a seeded case and to its plain reference."""

import numpy as np

import transport


def formula(text, shape):
    """As a function of the step."""
    nodes = np.meshgrid(*(np.arange(float(n)) for n in shape), indexing="ij")
    known = dict(zip("xyz", nodes, strict=False)) | {f"N{name}": n for name, n in zip("xyz", shape, strict=False)}
    known |= {name: getattr(np, name) for name in ("sin", "cos", "exp", "sign", "pi")}
    code = compile(text.replace("^", "**"), "formula", "eval")
    return lambda t: eval(code, known | {"t": t})


def drive(seed, case, setup, smooth=False):
    """With ``smooth``, only what a leap supports is added."""
    rng, shape, steps = np.random.default_rng(seed + 1000), case["shape"], case["steps"]
    x, y = (f"({name}/N{name})" for name in ("x", "xyz"[len(shape) - 1]))
    jump, beat = f"(1 - sign(t - {steps // 2 + 0.5}))", f"sin(5*t/{steps})"
    values = [
        "0.7",
        f"1 + {x}*{y}",
        beat,
        f"{jump}*cos(2*{y})",
        f"300 + cos(3*{y} - 4*t/{steps})",
        f"exp({y}*t/{steps})",
    ]
    for axis, pair in enumerate(setup.faces):
        rules, pair = case["boundary"]["xyz"[axis]], list(pair)
        for side in (0, 1):
            if not isinstance(pair[side], str) or (pair[side] == "wall" and rng.random() < 0.5):
                kind, text, rate = rng.choice(["value", "flux", "transfer"]), str(rng.choice(values)), 0.0
                text = f"0.01*({text})" if kind == "flux" else text
                rules[side] = {str(kind): text}
                if kind == "transfer":
                    rate = float(rng.choice([1e-3, 0.05, 1 / setup.inverse_speed, 4.0]))
                    rules[side] = {"transfer": rate, "value": text}
                pair[side] = transport.Given(kind, formula(text, shape), rate)
        setup.faces[axis] = tuple(pair)

    hill = f"exp(-({x} - 0.4)^2*30 - ({y} - 0.5)^2*20)/{steps}"
    texts = [hill, f"{hill}*{beat}", f"{hill}*{jump} + {y}/{steps}", f"exp(-({x} - 0.3 - 0.3*t/{steps})^2*30)/{steps}"]
    entries, parts, steady = [case["source"]] if "source" in case else [], [], setup.source
    for text in rng.choice(texts, rng.integers(3), replace=False).tolist():
        start, stop = (0, steps) if rng.random() < 0.5 else (steps // 4, 2 * steps // 3 + 1)
        entries.append({"kind": "expression", "expression": text, "start": start, "stop": stop})
        parts.append((formula(text, shape), range(start, stop)))
    case["source"], setup.source = entries, lambda t: steady + sum(part(t) for part, during in parts if t in during)
    if smooth:
        return

    if rng.random() < 0.4 and np.prod(shape) > 12:
        masks, setup.held = rng.random((2, *shape)) < 0.06, np.full(shape, np.nan)
        held = [
            {"kind": "array", "array": 1.0 * mask, "value": value}
            for mask, value in zip(masks, (0.0, 1.5), strict=True)
        ]
        case["obstacle"], setup.solid = [*held, *case.get("obstacle", ())], setup.solid | masks.any(axis=0)
        setup.held[masks[0]], setup.held[masks[1]] = 0.0, 1.5
    if rng.random() < 0.5:
        text = str(rng.choice([f"0.1 + 0.05*sign({x} - 0.41)", f"0.08*exp({x}*{y})"]))
        rates = formula(text, shape)(0)
        case["diffusivity"], setup.tau = rates if rng.random() < 0.3 else text, 0.5 + setup.inverse_speed * rates
        del case["tau"]


def history(setup, steps):
    """For each step from 0 on: phi, and the flux through each face that is not periodic."""
    faces = [(axis, side) for axis, pair in enumerate(setup.faces) if pair[0] != "periodic" for side in (0, 1)]
    f = setup.coefficients(0) * setup.phi * ~setup.solid
    yield f.sum(axis=0), [0.0] * len(faces)
    for time in range(steps):
        f = setup.step(f, time)
        yield f.sum(axis=0), [setup.flux(f, *face) for face in faces]
