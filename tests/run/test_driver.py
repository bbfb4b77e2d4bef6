import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

import qlbm_tn as qt
import reference
from cases import vortex_case
from qlbm_tn.problem.methods import METHODS, Method
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.run.ledger import Reached, Route

PLAIN = qt.Problem([8, 4], 0.8, 2, [0.1, 0], "1 + x")
FACES = Feature.OTHER_FACE, Feature.PATCHES, Feature.VARYING_TRANSFER, Feature.PARTIAL_OUTFLOW
WITH_FEATURE = {
    Feature.BOUNDARY: {"boundary": {"y": "wall"}},
    Feature.OTHER_FACE: {"boundary": {"y": {"value": 0.0}}},
    Feature.OBSTACLE: {"obstacle": {"kind": "box", "lo": [1, 1], "hi": [2, 2]}},
    Feature.SOURCE: {"source": "y"},
    Feature.DECAY: {"decay": 0.1},
    Feature.TRT: {"collision": "trt"},
    Feature.UNSTEADY: {"velocity": ["0.1*sin(t)", 0]},
    Feature.VARYING_DIFFUSIVITY: {"diffusivity": "0.1 + x/99"},
    Feature.ANY_LENGTH: {"shape": [8, 3]},
    Feature.D2Q9: {"lattice": "D2Q9"},
    Feature.D3Q7: {"shape": [4, 4, 2], "velocity": [0.1, 0, 0]},
    Feature.STEADY_STATE: {"steady": True, "collision": "bgk"},
    Feature.TENSOR: {"diffusivity": {"x": 0.1, "y": 0.2}},
    Feature.CAPACITY: {"capacity": "1 + x", "collision": "bgk"},
    Feature.VARYING_DECAY: {"decay": "x/99"},
    Feature.PATCHES: {"boundary": {"y": {"value": 0.0, "between": {"x": [1, 3]}}}},
    Feature.VARYING_TRANSFER: {"boundary": {"y": {"transfer": "x/9", "value": 1.0}}},
    Feature.PARTIAL_OUTFLOW: {"boundary": {"y": {"rule": "outflow", "between": {"x": [1, 3]}}}},
    Feature.VARYING_D2Q9: {"lattice": "D2Q9", "velocity": ["0.1*sin(2*pi*y/Ny)", 0]},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("flow", [reference.VORTEX, [0.1, -0.05]], ids=["vortex", "uniform"])
def test_a_plan_runs_twice_with_equal_results(method, flow):
    chosen = qt.plan(vortex_case((8, 4), steps=5).problem.replace(velocity=flow), method=method, snapshots=[2])
    first, second = chosen.run(), chosen.run()
    assert np.array_equal(first.phi.to_numpy(), second.phi.to_numpy())
    assert first.summary() | {"seconds": 0} == second.summary() | {"seconds": 0}
    for column in dataclasses.fields(qt.History):
        assert np.array_equal(getattr(first.history, column.name), getattr(second.history, column.name))
    assert (np.diff(second.history.step) > 0).all()
    assert first.snapshots[2] is not second.snapshots[2]


@pytest.mark.parametrize("method", ["march", "dense"])
def test_a_resumed_plan_runs_twice_too(method):
    earlier = qt.simulate(PLAIN, 1e-9, method)
    chosen = qt.plan(PLAIN.with_steps(5), earlier=earlier, epsilon=1e-6)
    assert [chosen.run().history.step.tolist() for _ in range(2)] == [list(range(6))] * 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("feature", Feature, ids=lambda feature: feature.name)
def test_a_plan_refuses_exactly_what_the_registry_says_a_method_lacks(method, feature):
    problem = PLAIN.replace(**WITH_FEATURE[feature])
    assert problem.scheme.has(feature)
    if feature in METHODS[method].features:
        assert qt.plan(problem, method=method).method == method
    else:
        named = feature.value if feature not in FACES or Feature.BOUNDARY in METHODS[method].features else "a boundary"
        with pytest.raises(qt.InputError, match=f'"{method}": it does not support .*{named}'):
            qt.plan(problem, method=method)


def test_the_table_of_features_in_the_docs_is_the_registry():
    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    section = page.split("## What each method supports")[1].split("\n## ")[0]
    head, _, *rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", section, re.M)]
    assert head[1:] == list(METHODS)
    assert rows == [[f.value, *("yes" if f in m.features else "no" for m in METHODS.values())] for f in Feature]


def test_a_new_method_gets_planning_snapshots_files_and_the_budget_from_the_driver(monkeypatch, tmp_path):
    def prepare(inputs):
        def states(ledger):
            ledger.shortfall = "it only stands still"
            for step in range(inputs.problem.steps + 1):
                snapshot = ledger.snapshot(step, inputs.start.state * inputs.reference_norm, 0.1 * step)
                yield Reached.of(snapshot, 1)

        return Route(states, seconds=3.0)

    monkeypatch.setitem(METHODS, "still", Method("still", frozenset({Feature.DECAY}), prepare))
    problem, seen = PLAIN.replace(decay=0.1, solver={"method": "still"}), []
    assert qt.plan(problem).seconds == 3.0
    qt.simulate(problem, 0.3, snapshots=[1], callback=lambda progress: seen.append(progress.step)).save(
        tmp_path / "r.h5"
    )
    loaded = qt.load(tmp_path / "r.h5")
    assert (loaded.method, loaded.error_bound, list(loaded.snapshots), seen) == ("still", 0.2, [1], [0, 1, 2])
    with pytest.raises(qt.BudgetError, match="it only stands still"):
        qt.simulate(problem, 0.15)
    with pytest.raises(qt.InputError, match="does not support a source"):
        qt.plan(problem.replace(source="1"))
    with pytest.raises(qt.InputError, match="cannot be resumed"):
        qt.plan(problem, checkpoint=tmp_path / "kept.h5")
