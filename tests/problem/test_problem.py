import json
import math
import pickle

import numpy as np
import pytest

import qlbm_tn as qt

HILL = {"kind": "gaussian", "center": [5, 9], "sigma": 2}
CASE = {"shape": [32, 16], "tau": 0.8, "steps": 3, "velocity": [0.1, -0.05], "initial": [HILL]}
HUGE = {"shape": [2**40, 2**40]}

TOML = """# température
shape = [32, "2^4"]
tau = 0.8
steps = 3e0
velocity = [0.1, -0.05]
[[initial]]
kind = "gaussian"
center = [5, 9]
sigma = 2
"""


def expression(text):
    return {"initial": [{"kind": "expression", "expression": text}]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"velocty": [0, 0]}, 'Did you mean "velocity"'),
        ({"Tau": 1}, '"tau" twice'),
        ({"solver": {"epsilom": 1e-3}}, 'Did you mean "epsilon"'),
        ({"initial": [HILL | {"centre": [1, 1]}]}, r'initial\[0\].*Did you mean "center"'),
        ({"initial": [HILL | {"kind": "gausian"}]}, 'Did you mean "gaussian"'),
        ({"initial": [{"knd": "box"}]}, 'Did you mean "kind"'),
        ({"initial": [{"kind": "box", "lo": [0, 0]}]}, 'no "hi"'),
        ({"initial": [{"kind": "box", "lo": [4, 0], "hi": [2, 3]}]}, "below lo"),
        ({"initial": [HILL | {"sigma": 0}]}, "sigma = 0"),
        ({"initial": [HILL | {"center": [1]}]}, "center.*list of 2"),
        ({"initial": [HILL | {"amplitude": math.nan}]}, "amplitude = nan"),
        ({"initial": np.zeros((16, 32))}, r"expected \(32, 16\)"),
        ({"initial": np.full((32, 16), np.nan)}, "NaN"),
        ({"initial": np.ones((32, 16), complex)}, "real"),
        ({"initial": lambda x: x}, "function that raised TypeError"),
        ({"initial": lambda x, y: np.ones(3)}, "one value for each node"),
        ({"tau": 0.5}, "above 1/2"),
        ({"tau": math.nan}, "tau = nan"),
        ({"tau": True}, "tau = True"),
        ({"diffusivity": 0.1}, "both"),
        ({"tau": None}, "neither"),
        ({"steps": -1}, "steps = -1"),
        ({"steps": 2.5}, "steps = 2.5"),
        ({"steps": 10**5000}, "up to 2"),
        ({"shape": [0, 4]}, r"shape\[0\] = 0"),
        ({"shape": [2**41, 4]}, r"2\^40"),
        ({"shape": [2] * 4}, "axis lengths"),
        ({"velocity": [0.1]}, "2 component"),
        ({"velocity": [0.1, 1 / 3]}, r"velocity\[1\].*positivity"),
        ({"velocity": [math.nan, 0]}, r"velocity\[0\] = nan"),
        ({"velocity": ["0.34*sin(2*pi*y/Ny)", 0]}, "positivity"),
        ({"velocity": lambda x, y: (0.5 * (x == 7), 0 * y)}, r"node \[7, "),
        (HUGE | {"velocity": ["0.4*exp(-(x - 123456789)^2 - (y - 98765432101)^2)", 0]}, r"\[123456789, 98765432101\]"),
        (HUGE | {"velocity": ["1e-9/(x - 123456789)", 0]}, r"infinite at node \[123456789"),
        ({"solver": {"epsilon": 0}}, "solver.epsilon = 0"),
        ({"solver": {"max_bond": 0}}, "max_bond = 0"),
        ({"solver": {"method": "marsh"}}, 'Did you mean "march"'),
        ({"solver": {"snapshots": 3}}, "list of steps"),
        (expression("__import__('os').getcwd()"), "not plain arithmetic"),
        (expression("x.real"), "not plain arithmetic"),
        (expression("[x for x in y]"), "not plain arithmetic"),
        (expression("x if y else 1"), "not plain arithmetic"),
        (expression("2 x"), "not plain arithmetic"),
        (expression("x # + y"), "not plain arithmetic"),
        (expression(""), "not plain arithmetic"),
        (expression("sine(x)"), 'Did you mean "sin"'),
        (expression("z + 1"), 'unknown name "z"'),
        (expression("min(x)"), "takes 2"),
        (expression("9^9^9^9"), "not a finite number"),
        (expression("1" * 400), "not a finite number"),
        (expression("log(x)"), r"infinite at node \[0, "),
        (expression("x+" * 5000 + "x"), "characters long"),
        (expression("(" * 900 + "x" + ")" * 900), "nested"),
        (expression("-" * 3000 + "x"), "nested"),
        (expression("sin(" * 60 + "x" + ")" * 60), "nested"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(qt.InputError, match=message) as caught:
        qt.Problem.from_dict(CASE | change)
    assert isinstance(caught.value, ValueError)
    assert len(str(caught.value)) < 400


def test_a_caret_binds_as_a_power_and_long_sums_are_not_deep():
    problem = qt.Problem.from_dict(CASE | {"steps": 0} | expression("-2*x^2 + " + "+".join(["y"] * 300)))
    assert qt.simulate(problem).phi[3, 5] == pytest.approx(-18 + 1500)


def test_diffusivity_gives_tau_and_replace_revalidates():
    problem = qt.Problem.from_dict(CASE).replace(diffusivity=0.2, steps=np.int64(7))
    assert (problem.tau, problem.diffusivity, problem.steps) == (pytest.approx(1.1), pytest.approx(0.2), 7)
    with pytest.raises(qt.InputError, match="positivity"):
        problem.replace(velocity=[0.4, 0])


def test_a_problem_does_not_follow_later_changes_to_its_array():
    array = np.ones(8)
    problem = qt.Problem([8], 1.0, 0, initial=array)
    array[:] = np.nan
    assert qt.simulate(problem).mass == pytest.approx(8)


def test_a_function_of_scalars_works_too():
    problem = qt.Problem([8], 1.0, 0, initial=lambda x: math.exp(-x) if x > 2 else 0)
    assert qt.simulate(problem).phi[1:5] == pytest.approx([0, 0, math.exp(-3), math.exp(-4)], abs=1e-12)


def test_problems_results_and_errors_survive_pickling():
    with pytest.raises(qt.BudgetError) as caught:
        qt.simulate(pickle.loads(pickle.dumps(qt.Problem.from_dict(CASE))), max_bond=1)
    assert pickle.loads(pickle.dumps(caught.value)).result.error_bound == caught.value.result.error_bound


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_read_alike_however_they_were_saved(tmp_path, encoding, newline):
    for name, text in (("case.toml", TOML), ("case.json", json.dumps(CASE, indent=1))):
        (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
        assert qt.Problem.from_file(tmp_path / name).to_dict() == qt.Problem.from_dict(CASE).to_dict()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", b"shape = [32\ntau = 1", "not valid TOML.*line 2"),
        ("a.toml", b"", 'no "shape"'),
        ("a.toml", b"a = " + b"[" * 5000, "nested too deeply"),
        ("a.toml", b"#" * (2**22 + 1), "4 MiB"),
        ("a.toml", b"\x89HDF\r\n", "HDF5"),
        ("a.json", b'{"tau": 1, "tau": 2}', "twice"),
        ("a.json", b"[1, 2]", "expected a table"),
        ("missing.toml", None, "No such file"),
    ],
    ids=range(8),
)
def test_bad_files_are_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(qt.InputError, match=f"{name}.*{message}"):
        qt.Problem.from_file(tmp_path / name)
