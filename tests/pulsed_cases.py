"""Seeded runs with narrow pulses, moving sources, stops and resumes, each held against its plain reference.

`python tests/pulsed_cases.py FIRST LAST` checks those seeds, and counts the outcomes.
"""

import collections
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import qlbm_tn as qt
import transport
from driven_cases import formula


def stopped(problem, step, **settings):
    """The run up to the first step from ``step`` on at which it can stop."""
    sent = []

    def interrupt(progress):
        if progress.step >= step and not sent:
            sent.append(step)
            signal.raise_signal(signal.SIGINT)

    try:
        return qt.simulate(problem, callback=interrupt, checkpoint=True, **settings)
    except qt.Interrupted as stop:
        return stop.result


def random_case(rng):
    shape = [int(rng.integers(24, 200))] if rng.random() < 0.85 else rng.integers(6, 14, 2).tolist()
    steps, tau = int(rng.integers(60, 300)), float(rng.choice([0.6, 0.8, 1.3]))

    def pulse():
        """Some lie beyond the last step, where only a resumed run meets them."""
        return f"((t - {rng.uniform(0, 1.3 * steps):.1f})/{rng.choice([0.05, 0.4, 2])})^2"

    hill, speed = f"((x - {rng.uniform(0.2, 0.8):.2f}*Nx)/4)^2", round(float(rng.uniform(0, 0.05)), 3)
    sources = [
        f"exp(-{hill} - {pulse()})",
        f"exp(-((x - 0.1*t)/3)^2 - {pulse()})",
        f"exp(-{hill})*({' + '.join(f'exp(-{pulse()})' for _ in range(9))})",
        f"0.01*exp(-{hill})",
    ]
    start = int(rng.integers(1.3 * steps)) * int(rng.random() < 0.5)
    during = range(start, start + int(rng.choice([1, 7, 10 * steps])))
    text = str(rng.choice([*sources, "0"]))
    flow = str(rng.choice([f"{speed}", f"{speed}*(1 + 0.2*sin(2*pi*x/Nx))", f"{speed}*cos(t/40)"], p=[0.6, 0.3, 0.1]))
    initial = str(rng.choice(["0", f"exp(-{hill}/4)"], p=[0.3, 0.7]))
    case = {"shape": shape, "tau": tau, "steps": steps, "velocity": [flow, 0][: len(shape)], "initial": initial}
    case["decay"] = float(rng.choice([0, 1, 6])) / steps
    if text != "0":
        case["source"] = {"kind": "expression", "expression": text, "start": during.start, "stop": during.stop}
    faces = [("periodic", "periodic")] * len(shape)
    if rng.random() < 0.5:
        kind, value = str(rng.choice(["value", "flux"])), f"exp(-{pulse()})"
        case["boundary"], faces[0] = (
            {"x": [{kind: value}, "open"]},
            (transport.Given(kind, formula(value, shape)), "open"),
        )
    source, velocity = formula(text, shape), formula(flow, shape)
    setup = transport.Setup(
        "D1Q3" if len(shape) == 1 else "D2Q5",
        formula(initial, shape)(0) * np.ones(shape),
        tau,
        lambda t: [velocity(t), 0.0][: len(shape)],
        faces,
        source=lambda t: source(t) * (t in during),
        decay=case["decay"],
        steady="t" not in flow,
    )
    return case, setup


def resumed_run(case, rng):
    """Stopped up to twice. Each resume may change the number of steps, the budget and the snapshots."""
    steps, method = case["steps"], str(rng.choice(["auto", "march", "dense", "leap", "leap"]))
    result = stopped(
        qt.Problem.from_dict(case), rng.integers(1, 1.2 * steps), method=method, probes=[[3] * len(case["shape"])]
    )
    with tempfile.TemporaryDirectory() as folder:
        if rng.random() < 0.5:
            result.save(Path(folder) / "run.h5")
            result = qt.load(Path(folder) / "run.h5")
    total = int(rng.choice([steps, rng.integers(result.step, 1.5 * steps)]))
    changes = {"epsilon": float(rng.choice([3e-6, 1e-4])), "snapshots": [total - (total - result.step) // 2]}
    return qt.resume(result, total, **changes, strict=False)


def outcome(seed):
    """A word for what came of the run. A bound that does not hold raises ``AssertionError``."""
    rng = np.random.default_rng(seed)
    case, setup = random_case(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qt.AccuracyWarning)
        try:
            result = resumed_run(case, rng)
        except (qt.InputError, qt.BudgetError):
            return "refused"
    f, probed = setup.coefficients(0) * setup.phi, result.probes
    readings = dict(zip(probed.step.tolist(), zip(probed.phi[:, 0], probed.error_bound, strict=True), strict=True))
    for step in range(result.step + 1):
        if step in readings:
            value, bound = readings[step]
            assert abs(value - f.sum(axis=0)[(3,) * setup.phi.ndim]) <= bound + 1e-300, (seed, step)
        if kept := (result if step == result.step else result.snapshots.get(step)):
            g, found = (f / np.sqrt(setup.coefficients(step))).astype(float), kept.amplitudes()
            error = np.hypot.reduce((found.to_numpy() - g).ravel())  # the squares of a tiny field would underflow
            assert error <= found.error_bound * kept.reference_norm + 1e-300, (seed, step)
        f = setup.step(f, step)
    return "certified" if result.certified else "estimated"


if __name__ == "__main__":
    print(dict(collections.Counter(map(outcome, range(*map(int, sys.argv[1:]))))))
