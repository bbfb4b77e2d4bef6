"""Tensors, capacities, materials, decay that varies and patches: against the equation, and against a plain LBM."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import material_cases
import qlbm_tn as qt
from qlbm_tn.expression import evaluation

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")

HELD = [{"value": 1}, {"value": 0}]


def box(lo, hi, **properties):
    return {"kind": "box", "lo": lo, "hi": hi, **properties}


def solved(case, method="dense", epsilon=1e-7, **settings):
    return qt.simulate(qt.Problem.from_dict(case), epsilon, method, **settings)


def places(problem):
    return np.ix_(
        *((np.arange(count) + 0.5) * size for count, size in zip(problem.shape, problem.spacing, strict=True))
    )


@pytest.mark.devices
@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5, 6, 7, 9, 10, 12, 14])
def test_no_bound_fails_against_a_plain_lbm(seed):
    assert material_cases.outcome(seed, "auto").startswith(("certified", "estimated"))


WAVE = 2 * math.pi
# Each with its shape over the resolution, and its exact field.
ANALYTIC = {
    "smooth diffusivity": (
        {"length": [1], "steady": True, "diffusivity": "1 + 9*x", "boundary": {"x": HELD}},
        [1],
        lambda x: 1 - np.log(1 + 9 * x) / math.log(10),
    ),
    "tensor": (
        {
            "length": [1, 1],
            "time": 0.01,
            "diffusivity": {"x": 1, "y": 0.3, "xy": 0.4},
            "initial": "sin(2*pi*(x - 2*y))",
        },
        [1, 2],
        lambda x, y: np.sin(WAVE * (x - 2 * y)) * math.exp(-0.01 * WAVE**2 * (1 + 4 * 0.3 - 4 * 0.4)),
    ),
    "long cells in a flow": (
        {"length": [3, 1], "time": 0.01, "diffusivity": 1, "velocity": [3, -2], "initial": "sin(2*pi*(x/3 + y))"},
        [1, 1],
        lambda x, y: np.sin(WAVE * ((x - 0.03) / 3 + y + 0.02)) * math.exp(-0.01 * WAVE**2 * 10 / 9),
    ),
    # c dphi/dt = phi'' has the mode exp(-t) phi where c = -phi''/phi.
    "capacity": (
        {"length": [1], "time": 0.5, "diffusivity": 1, "capacity": "12*x*(1 - x)/(x - 2*x^3 + x^4)"}
        | {"initial": "x - 2*x^3 + x^4", "boundary": {"x": {"value": 0}}},
        [1],
        lambda x: (x - 2 * x**3 + x**4) * math.exp(-0.5),
    ),
    "decay": (
        {"length": [1], "steady": True, "diffusivity": 1, "decay": "8*x"}
        | {"boundary": {"x": [{"value": float(special.airy(end)[0])} for end in (0, 2)]}},
        [1],
        lambda x: special.airy(2 * x)[0],
    ),
    # The field 2 + x y loses y through x = 0, which a transfer of y/2 takes to a value of 0.
    "transfer and patches": (
        {"length": [1, 1], "steady": True, "diffusivity": 1}
        | {
            "boundary": {
                "x": [{"transfer": "y/2", "value": 0}, {"value": "2 + y"}],
                "y": [{"value": 2}, {"value": "2 + x", "between": {"x": [0, 0.25]}, "elsewhere": {"flux": "x"}}],
            }
        },
        [1, 1],
        lambda x, y: 2 + x * y,
    ),
}


@pytest.mark.parametrize("name", ANALYTIC)
def test_each_rule_is_of_second_order(name):
    case, cells, exact = ANALYTIC[name]
    case = case | ({"tau": 0.9} if case.get("steady") else {})
    results = [solved(case | {"shape": [count * one for one in cells]}) for count in (24, 48)]
    errors = [np.sqrt(np.mean((one.phi.to_numpy() - exact(*places(one.problem))) ** 2)) for one in results]
    assert errors[1] < 5e-3 and (errors[1] < 1e-7 or math.log2(errors[0] / errors[1]) > 1.85)


@pytest.mark.parametrize(("method", "nodes"), [("dense", 40), ("leap", 5 * 2**14)])
def test_the_flux_is_the_same_in_every_layer_of_a_wall(method, nodes):
    layers = [box([0.2], [0.5], diffusivity=1e-3), box([0.4], [0.7], diffusivity=0.05, capacity=7)]
    wall = {"shape": [nodes], "length": [1], "steady": True, "diffusivity": 1, "material": layers}
    asked = {"in": {"flux": "x-"}, "out": {"flux": "x+"}, "middle": {"at": [0.3]}}
    found = solved(
        wall | {"boundary": {"x": HELD}}, method, 1e-5, quantities=asked, relative_to="quantities"
    ).quantities
    flux = 1 / (0.5 + 0.2 / 1e-3 + 0.3 / 0.05)
    for name, exact in (("in", -flux), ("out", flux), ("middle", 1 - flux * (0.2 + 0.1 / 1e-3))):
        assert found[name].certified and abs(found[name].value - exact) <= found[name].bound < 1e-5 * abs(exact)


@pytest.mark.devices
def test_two_bodies_touch_at_the_mean_that_their_effusivities_weigh():
    bodies = {"shape": [2**14], "length": [2], "time": 0.004, "diffusivity": 1, "capacity": 3}
    bodies |= {"material": [box([0], [1], diffusivity=6, capacity=2)], "initial": [box([0], [1])]}
    result = solved(bodies | {"boundary": {"x": "wall"}}, "auto", 1e-4)
    assert result.method == "leap" and result.certified
    assert result.phi.at([2**13 - 1]) == pytest.approx(2 / 3, abs=2e-4)


@pytest.mark.devices
def test_a_rough_medium_keeps_its_mass():
    rng, shape = np.random.default_rng(0), (12, 9)
    capacity, phi = 0.2 + rng.random(shape), rng.random(shape)
    case = {"shape": shape, "steps": 300, "capacity": capacity, "initial": phi, "boundary": {"x": "wall"}}
    case["diffusivity"] = {"x": 0.1 + rng.random(shape), "y": 0.2, "xy": 0.1 * rng.random(shape)}
    case["material"] = {"kind": "array", "array": rng.random(shape) > 0.8, "diffusivity": 0.01}
    result = solved(case, "auto")
    assert result.mass == pytest.approx((capacity * phi).sum(), rel=1e-13)
    assert result.mass == pytest.approx((capacity * result.phi.to_numpy()).sum(), rel=1e-13)


def test_one_capacity_only_slows_the_time():
    case = {"shape": [32], "steps": 40, "initial": "sin(2*pi*x/Nx)^2"}
    slowed = solved(case | {"diffusivity": 0.4, "velocity": [0.2], "source": "0.04", "capacity": 4})
    plain = solved(case | {"diffusivity": 0.1, "velocity": [0.05], "source": "0.01", "collision": "trt"})
    assert slowed.distance(plain) < 1e-13 and slowed.mass == pytest.approx(4 * plain.mass)


def test_two_patches_share_a_face():
    ends = {"value": 1, "between": {"x": [0, 0.25]}, "elsewhere": {"value": 0, "between": {"x": [0.75, 1]}}}
    case = {"shape": [2**12] * 2, "length": [1, 1], "steady": True, "diffusivity": 1}
    result = solved(case | {"boundary": {"x": "wall", "y": [ends, "wall"]}}, "leap", 1e-4)
    (hot, hot_bound), *walls, (cold, cold_bound) = ((one.value, one.bound) for one in result.flux_profile("y-", 4))
    assert hot < -1000 * hot_bound and abs(hot + cold) <= hot_bound + cold_bound
    assert all(abs(value) <= bound for value, bound in walls)


@pytest.mark.parametrize("method", ["dense", "leap", "march"])
@pytest.mark.parametrize("form", ["array", "list", "function", "function of all", "table", "file", "times"])
def test_a_face_takes_a_profile_in_any_form(tmp_path, method, form):
    ramp = np.arange(6) / 5
    np.save(tmp_path / "ramp.npy", ramp)
    (tmp_path / "ramp.csv").write_text("y,value\n0,0\n5,1\n")
    (tmp_path / "times.csv").write_text("time (s);value\n0;0\n4;0,5\n")
    forms = {"array": ramp, "list": list(ramp), "function": lambda y: y / 5, "function of all": lambda x, y: x + y / 5}
    files = {"table": "ramp.csv", "file": "ramp.npy", "times": "times.csv"}
    given = forms[form] if form in forms else {"path": str(tmp_path / files[form])}
    found, written = (
        solved({"shape": [8, 6], "steps": 7, "tau": 0.8, "boundary": {"x": [{"value": value}, "wall"]}}, own)
        for value, own in ((given, method), ("min(t, 4)/8" if form == "times" else "y/5", "dense"))
    )
    assert np.allclose(found.phi.to_numpy(), written.phi.to_numpy(), atol=1e-5) and written.phi.at([0, 5]) > 0.2


def rich_case():
    rng, shape = np.random.default_rng(1), (8, 6)
    heater = {"value": 1, "between": {"y": [0.2, 0.6]}, "elsewhere": {"transfer": "1 + y", "value": 0.2}}
    return {
        "shape": shape,
        "length": [2, 1],
        "time": 0.2,
        "diffusivity": {"x": 1 + rng.random(shape), "y": 0.5, "xy": "0.1*x"},
        "capacity": 1 + rng.random(shape),
        "decay": "x",
        "material": [box([0.5, 0], [1, 0.5], capacity=3), {"kind": "array", "array": np.eye(8, 6), "decay": 2}],
        "boundary": {"x": [heater, {"value": np.linspace(0, 1, 6)}], "y": "wall"},
    }


@pytest.mark.parametrize("stored", [False, True], ids=["saved now", "fixture"])
def test_a_saved_medium_opens_and_runs_again(tmp_path, stored):
    result = solved(rich_case(), "auto", quantities={"heat": {"flux": "x-"}})
    result.save(tmp_path / "medium.h5")
    opened = qt.load(Path(__file__).parents[1] / "fixtures/format-4-medium.h5" if stored else tmp_path / "medium.h5")
    assert opened.mass == pytest.approx(result.mass) and opened.problem.spacing == result.problem.spacing
    assert opened.quantities["heat"].value == pytest.approx(result.quantities["heat"].value)
    assert qt.simulate(opened.problem).distance(result) < 1e-12


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"diffusivity": {"x": 1, "y": 1, "xy": 2}}, "diffusivity is not a positive tensor: it has the eigenvalue -1"),
        ({"diffusivity": {"x": 1, "y": 1, "xy": "x/8"}}, "diffusivity is not a positive tensor at every node"),
        ({"diffusivity": {"x": 1}}, 'diffusivity has no "y"'),
        ({"diffusivity": {"x": 1, "y": -1}}, r"diffusivity.y = -1"),
        ({"capacity": 0}, "capacity = 0.0: expected a finite number above 0"),
        ({"capacity": "x - 3"}, r"capacity = -3 at node \[0, 0\]"),
        ({"decay": "x - 3"}, r"decay = -3 at node \[0, 0\]"),
        ({"material": [box([0, 0], [4, 4])]}, r'material\[0\].*a "diffusivity", a "capacity" or a "decay"'),
        ({"material": [box([0, 0], [4, 4], capacity=-1)]}, r"material\[0\].capacity = -1"),
        ({"boundary": {"x": [{"value": 1, "between": {"y": [3.2, 3.8]}}, "wall"]}}, r"x\[0\].between holds no node"),
        ({"boundary": {"x": [{"value": 1, "between": {"x": [3, 8]}}, "wall"]}}, "unknown key 'x'"),
        ({"boundary": {"x": [{"value": 1, "transfer": "y - 3"}, "wall"]}}, "transfer = -3 at node"),
        ({"boundary": {"x": [{"value": np.ones(5)}, "wall"]}}, r"its face has the shape \(16,\)"),
        ({"lattice": "D2Q9", "diffusivity": {"x": 1, "y": 2}}, '"D2Q9" takes no tensor'),
    ],
)
def test_a_bad_medium_is_refused_by_name(keys, words):
    with pytest.raises(qt.InputError, match=words):
        qt.Problem.from_dict({"shape": [16, 16], "steps": 5, "diffusivity": 0.1} | keys)


def test_auto_only_weighs_the_methods_that_support_a_medium():
    case = {"shape": [16, 16], "steps": 5, "diffusivity": 0.1, "capacity": "2 + x", "initial": "1"}
    with pytest.raises(qt.InputError, match="does not support a capacity that varies"):
        solved(case, "march")
    assert solved(case, "auto").method == "dense"
    huge = case | {"shape": [2**16] * 2, "capacity": "2 + x/Nx"}
    assert "a march does not support a capacity" in qt.plan(qt.Problem.from_dict(huge)).reason
    with pytest.raises(qt.InputError, match=r"a march does not support.*obstacle.*a dense run needs"):
        qt.plan(qt.Problem.from_dict(huge | {"obstacle": box([4, 4], [8, 8])}))


def test_a_varying_diffusivity_that_can_only_leap_takes_the_collision_that_suits_a_leap():
    case = {"length": 1, "time": 0.1, "diffusivity": "1 + 99*x", "boundary": {"x": [{"value": 1}, "wall"]}}
    coarse, fine = (qt.Problem([nodes], **case) for nodes in (64, 2**20))
    assert coarse.magic is None and max(coarse.taus) <= 0.8 + 1e-9
    assert fine.magic == 0.25 and math.prod(tau - 0.5 for tau in fine.taus) == pytest.approx(0.3**2, rel=0.1)
    assert qt.Problem([2**20], **case, collision="bgk").magic is None


def test_a_labelled_field_is_not_distorted_by_cells_that_are_not_square():
    xarray = pytest.importorskip("xarray")
    places = {name: (name, (np.arange(8) + 0.5) * size / 8, {"units": "m"}) for name, size in (("x", 4), ("y", 1))}
    field = xarray.DataArray(np.ones((8, 8)), places, ("x", "y"))
    with warnings.catch_warnings(action="error"):
        qt.Problem([8, 8], length=[4, 1], time=1, diffusivity=0.01, initial=field)
    with pytest.warns(qt.AccuracyWarning, match="distances along x"):
        qt.Problem([8, 8], 0.8, 1, initial=field)


@pytest.mark.devices
@pytest.mark.parametrize("contrast", [1e-3, 1e3])
def test_a_box_of_high_contrast_takes_few_iterations_and_keeps_its_bound(contrast):
    """The five-point equation alone takes 90 or more."""
    box = {"kind": "box", "lo": [0.25, 0.125], "hi": [0.75, 0.3125], "diffusivity": contrast}
    faces = {"x": [{"value": 1}, {"value": 0}], "y": "wall"}
    problem = qt.Problem([512, 256], length=[1, 0.5], diffusivity=1, material=box, boundary=faces, steady=True)
    leap, nodes = qt.simulate(problem, 1e-5, "leap"), qt.simulate(problem, 1e-6, "dense", "cpu")
    assert leap.certified and leap.details["iterations"] < 70
    gap = np.linalg.norm(leap.phi.to_numpy() - nodes.phi.to_numpy()) / nodes.phi.norm()
    assert gap <= leap.relative_error_bound + nodes.relative_error_bound


@pytest.mark.parametrize(
    "keys", [{"magic": 0.25}, {"magic": 0.25000001}, {"diffusivity": "1/6 + 1e-9*x*y", "capacity": "1 + x/9"}]
)
def test_a_rate_that_cancels_is_not_worked_out_node_by_node(keys, monkeypatch):
    """A population keeps none of its own excess under the magic number 1/4, or where tau is 1."""
    problem = qt.Problem([40, 30], steps=3, initial="1", collision="trt", **{"diffusivity": "0.2 + x*y/999"} | keys)
    nodes, plain = [], evaluation.value_at
    monkeypatch.setattr(evaluation, "value_at", lambda tree, node: nodes.append(node) or plain(tree, node))
    assert qt.simulate(problem, 1e-12, "dense", "cpu").certified and len(nodes) < 100
