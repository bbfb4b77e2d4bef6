import pickle
import warnings

import h5py
import numpy as np
import pytest
from PIL import Image

import qlbm_tn as qt
import reference

VALUES = np.array([[0.5, -1.25], [2.0, 3e-3], [4.5, 6.0]])
CSV = "0.5,-1.25\n2,3e-3\n4.5,6\n"


def loaded(path, shape=(3, 2), **keys):
    return qt.Problem(shape, 1, 0, initial={"kind": "file", "path": path, **keys}).initial[0].given


@pytest.mark.parametrize(
    "data",
    [
        CSV.encode(),
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-be"),
        ("Température, °C\n" + CSV).encode("cp1252"),
        CSV.replace("\n", "\r\n\r\n,\r\n").encode(),
        CSV.replace("\n", "\r").encode(),
        b"Run 7\na,b\n" + CSV.replace("\n", ",\n").encode(),
        b"sep=;\n" + CSV.replace(",", ";").replace(".", ",").encode(),
        CSV.replace(",", "\t").replace(".", ",").encode(),
        b"# from savetxt\n" + CSV.replace(",", "   ").replace("e", "D").encode(),
        CSV.replace(",", " ").replace(".", ",").encode(),
        b'"0,5","-1,25"\n"2", "0,003"\n"4,5","6"',
        CSV.replace("-1", "\N{MINUS SIGN}1").encode(),
    ],
)
def test_a_table_as_people_save_it(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data)
    assert np.array_equal(loaded(tmp_path / "t.csv"), VALUES)


@pytest.mark.parametrize(("text", "values"), [("1,5\n2,25\n", [1.5, 2.25]), ("1,5\n", [1, 5]), ("phi\n1\n5", [1, 5])])
def test_the_shape_settles_what_a_comma_means(tmp_path, text, values):
    (tmp_path / "t.txt").write_text(text)
    assert loaded(tmp_path / "t.txt", [2]).tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("3e-3", "n/a"), "line 2, column 2 holds 'n/a'"),
        (CSV.replace("0.5", "O.5"), "Line 1 was passed over, because column 1 holds 'O.5'"),
        (CSV.replace("2,", ","), "line 2, column 1"),
        (CSV.replace(",6", ""), "line 3 has 1 numbers"),
        ("1,2,3\n4,5,6\n", "Transpose it"),
        ("1,250;2\n3;4,000\n5;6", "thousands or decimals"),
        ("1,5;2.5\n3;4\n5;6", "both points and commas"),
        (CSV.replace("4.5", "nan"), r"NaN or infinite at node \[2, 0\]"),
        ("", "0 rows"),
        ("1,2\n" * 5000, "far more numbers"),
    ],
)
def test_an_ambiguous_or_damaged_table_names_its_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(qt.InputError, match=message):
        loaded(tmp_path / "t.csv")


def test_numpy_and_hdf5_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(VALUES).astype(">f8"))
    np.savez_compressed(tmp_path / "b.npz", Phi=VALUES, other=[1])
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["fields/phi"] = VALUES
    assert np.array_equal(loaded(tmp_path / "a.npy", amplitude=2), 2 * VALUES)
    assert np.array_equal(loaded(tmp_path / "b.npz", dataset="phi"), VALUES)
    assert np.array_equal(loaded(tmp_path / "c.h5"), VALUES)
    with pytest.raises(qt.InputError, match="Phi, other"):
        loaded(tmp_path / "b.npz")
    for name in ("a.npy", "b.npz", "c.h5"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-20])
        with pytest.raises(qt.InputError, match="cut off"):
            loaded(tmp_path / name)


def test_nothing_is_unpickled_and_a_huge_array_is_refused_from_its_header(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "a.npy", np.full((3, 2), Trap()))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Trap()))
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("phi", (2**20, 2**20), "f8", chunks=(8, 8))
    for name, shape, message in [
        ("a.npy", (3, 2), "never unpickled"),
        ("b.npy", (3, 2), "another format"),
        ("c.h5", (3, 2), "has shape"),
        ("c.h5", (2**20, 2**20), "GiB"),
        ("none.npy", (3, 2), "cannot read"),
    ]:
        with pytest.raises(qt.InputError, match=message):
            loaded(tmp_path / name, shape)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "I;16"])
def test_an_image_is_solid_where_dark_with_y_upwards(tmp_path, mode):
    light, dark = {"RGBA": ((0, 0, 0, 0), (9, 9, 9, 255)), "I;16": (60000, 300)}.get(mode, ("white", "black"))
    image = Image.new(mode.replace("P", "RGB"), (5, 3), light)
    image.putpixel((1, 0), Image.new(image.mode, (1, 1), dark).getpixel((0, 0)))  # the top row
    image.convert(mode).save(tmp_path / "mask.png")
    problem = qt.Problem([5, 3], 1, 1, initial="1", obstacle={"kind": "file", "path": tmp_path / "mask.png"})
    assert np.argwhere(qt.simulate(problem).phi.to_numpy() == 0).tolist() == [[1, 2]]


def test_a_messy_case_reads_its_files_beside_it_and_the_result_holds_them(tmp_path):
    np.save(tmp_path / "vitesse é.npy", np.stack([VALUES / 50, -VALUES / 100]))
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "phi.csv").write_text(CSV)
    text = """My first case
SHAPE = [3, 2^1]  # 2^20 later
Tau = "0.8"
steps = 1e1
Velocity = { Path = "vitesse é.npy" }
[Boundary]
Y = "Wall"
[[Initial]]
Kind = "FILE"
path = 'data\\phi.csv'
[[source]]
kind = "expression"
expression = "SIN(2*PI*X/nx)"
"""
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    result = qt.simulate(qt.Problem.from_file(tmp_path / "case.toml"))
    clean = qt.Problem(
        [3, 2], 0.8, 10, [VALUES / 50, -VALUES / 100], VALUES, boundary={"y": "wall"}, source="sin(2*pi*x/Nx)"
    )
    assert result.distance(qt.simulate(clean)) < 1e-12
    result.save(tmp_path / "run.h5")
    (tmp_path / "data" / "phi.csv").unlink()
    assert qt.simulate(qt.load(tmp_path / "run.h5").problem).distance(result) < 1e-12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("shape = [4]\ntau = 0,8\nsteps = 1", "Write decimal points"),
        ('shape = [4]\ntau = "0,8"\nsteps = 1', "decimals or thousands"),
        ("shape = [4]\ntau = 0.8\nTAU = 1\nsteps = 1", "twice"),
        ("velocity 0.1\nshape = [4]\ntau = 0.8\nsteps = 1", "not valid TOML"),
        ("shape = " + "[" * 17 + "]" * 17, "limit is 16"),
    ],
)
def test_an_ambiguous_case_names_its_cause(tmp_path, text, message):
    (tmp_path / "case.toml").write_text(text)
    with pytest.raises(qt.InputError, match=message):
        qt.Problem.from_file(tmp_path / "case.toml")


PHYSICAL = {"shape": [200, 100], "length": [0.4, 0.2], "time": 50, "diffusivity": 4e-6, "velocity": [2e-3, "-5e-4"]}


def test_physical_units_give_the_solution_of_the_equation():
    hill = {"kind": "gaussian", "center": [0.1, 0.12], "sigma": 0.01}
    problem = qt.Problem.from_dict(PHYSICAL | {"initial": hill, "decay": 0.01, "source": "1e-3*x/Lx*0 + 1e-3"})
    (dx, dt), regime = problem.units, problem.regime
    assert (dx, dt * problem.steps, regime.tau) == pytest.approx((0.002, 50, 0.8))
    assert (regime.peclet, regime.mach) == pytest.approx(
        (np.hypot(2e-3, 5e-4) * 0.4 / 4e-6, np.hypot(0.1, 0.025) * 3**0.5)
    )
    data, variance = qt.simulate(problem, 1e-4).to_xarray(), 0.01**2 + 2 * 4e-6 * 50
    exact = 0.01**2 / variance * np.exp(-((data.x - 0.2) ** 2 + (data.y - 0.095) ** 2) / (2 * variance) - 0.5)
    assert float(abs(data.phi.sel(time=50, method="nearest") - exact - 0.1 * (1 - np.exp(-0.5))).max()) < 0.02 * float(
        exact.max()
    )


def test_physical_expressions_functions_and_arrays_agree():
    x, y = ((c + 0.5) * 0.002 for c in reference.grid([200, 100]))
    forms = [
        "1e-3*sin(2*pi*Y/ly)*x",
        lambda x, y: 1e-3 * np.sin(2 * np.pi * y / 0.2) * x,
        1e-3 * np.sin(10 * np.pi * y) * x,
    ]
    for form in forms:
        problem = qt.Problem.from_dict(PHYSICAL | {"velocity": [form, "1e-5*t"], "steps": 1000})
        nodes = np.ix_(range(200), range(100))
        assert np.allclose(problem.velocity[0].at(nodes), forms[2] * 0.05 / 0.002)
        assert np.allclose(problem.frozen(1000).velocity[1].at(nodes), 1e-5 * 50 * 0.05 / 0.002)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"steps": 200}, "Mach"), ({"diffusivity": 1e-7}, "cell Peclet"), ({"tau": 3, "velocity": None}, "tau is")],
)
def test_an_inaccurate_regime_is_warned_of(change, message):
    with warnings.catch_warnings(action="error"):
        qt.Problem.from_dict(PHYSICAL)
        with pytest.raises(qt.AccuracyWarning, match=message):
            qt.Problem.from_dict(PHYSICAL | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"length": [0.4, 1e-9]}, "a million times as long as wide"),
        ({"time": None}, 'no "time"'),
        ({"steps": 5, "tau": 1}, "nothing more"),
        ({"boundary": {"x": ["periodic", "wall"]}}, "opposite"),
        ({"boundary": {"z": "wall"}}, "unknown key 'z'"),
        ({"boundary": {"x": "wal"}}, 'Did you mean "wall"'),
        ({"lattice": "D3Q7"}, "3 axes"),
        ({"lattice": "d2q9", "velocity": [2e-3, 2e-3], "steps": 250}, "add up to less"),
        ({"magic": 0.2}, "trt"),
        ({"decay": -1}, "0 or more"),
        ({"velocity": ["1e-3*t", 0], "steps": 500}, r"and step \d+ breaks positivity"),
        ({"initial": "t"}, 'unknown name "t"'),
    ],
)
def test_bad_physics_is_named(change, message):
    with pytest.raises(qt.InputError, match=message):
        qt.Problem.from_dict(PHYSICAL | change)
