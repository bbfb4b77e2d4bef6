"""The leap's charges against the exact residual of the same path, from a dense step.

A charge claims that the residual r is a sum of three parts of these sizes: any vector, one off equilibrium, and one
that was off equilibrium before it streamed. So for every v,

    v . r <= linear |v| + before |off v| + after |off streaming^T v|

Each case is aimed at one term, and the worst v is sought.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pytest

import qlbm_tn as qt
import transport
from driven_cases import formula
from qlbm_tn.bases.axis import Nodes, Waves
from qlbm_tn.bases.given import GivenField
from qlbm_tn.bases.splines import Splines
from qlbm_tn.growth.bounds import Stability, estimated_stability
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.refinement import CarriedState
from qlbm_tn.methods.slabs.reporter import as_mps
from qlbm_tn.methods.slabs.residual import Drain, Residual
from qlbm_tn.methods.slabs.slab import Allowance, Charge, Slab, added
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.trajectory import first_position
from qlbm_tn.run.inputs import Inputs

PERIODIC = ("periodic", "periodic")


@dataclass
class Case:
    """``path`` and ``inside`` name the fields that hold noise. ``spoil`` makes an error of the kind that rounding does,
    and declares it. ``true`` holds the keys in which the true problem differs from the one that the leap is given.
    """

    axes: object
    keys: dict = dataclasses.field(default_factory=dict)
    path: tuple = ()
    inside: tuple = ()
    length: int = 1
    spoil: object = None
    true: dict = dataclasses.field(default_factory=dict)


def splines():
    return [Splines(np.array([0, 60]), False)]


def nodes():
    return [Nodes(12, False)]


def ring():
    return [Nodes(12, True)]


def plate():
    return [Nodes(5, False), Waves(16, 1)]


def reference(problem, keys):
    shape, texts = problem.shape, keys.get("velocity", ["0"] * len(problem.shape))
    faces = [
        tuple(
            rule if isinstance(rule, str) else transport.Given("value", formula(rule["value"], shape)) for rule in pair
        )
        for pair in keys["boundary"].values()
    ]
    velocity, source = [formula(text, shape)(0) for text in texts], formula(keys.get("source", "0"), shape)
    setup = transport.Setup(
        problem.lattice.name, np.zeros(shape), problem.tau, lambda t: velocity, faces, source=source
    )
    return dataclasses.replace(setup, decay=problem.decay, steady=True)


def on_nodes(state, axes, setup):
    """The populations of a state."""
    fields = state.astype(np.longdouble)
    for axis, basis in enumerate(axes, 1):
        values = basis.at(np.arange(basis.length), np.zeros(basis.length))
        fields = np.moveaxis(np.tensordot(values, fields, (1, axis)), 0, axis)
    phi, m, j = fields[0], fields[1 : 1 + len(axes)], fields[1 + len(axes) :]
    moving = [
        setup.weights[1] * phi + (own + sign * current) / 2
        for own, current in zip(m, j, strict=True)
        for sign in (1, -1)
    ]
    return np.array([setup.weights[0] * phi - m.sum(axis=0), *moving])


def off_and_streaming(setup):
    """As matrices on g."""
    roots = np.sqrt(setup.coefficients(0)).astype(float)
    units, free = np.eye(roots.size).reshape(-1, *roots.shape), dataclasses.replace(setup, tau=1e300, decay=0.0)
    off = np.array([(unit - roots * (roots * unit).sum(0)).ravel() for unit in units])
    return off, np.array([(free.step(unit * roots, 0, False) / roots).ravel() for unit in units], float).T


def worst_ratio(residuals, charge, off, streaming):
    """Over all v, by reweighted least squares. ``residuals`` are in g, with a column for each step."""
    maps, v, worst = [np.eye(len(off)), off, off @ streaming.T], residuals, 0.0
    for _ in range(15):
        norms = [np.linalg.norm(one @ v) + 1e-13 * np.linalg.norm(v) for one in maps]
        worst = max(worst, np.vdot(v, residuals) / np.sqrt(v.shape[1]) / (np.dot(charge, norms) + 1e-300))
        matrix = sum(size / norm * one.T @ one for size, norm, one in zip(charge, norms, maps, strict=True))
        v = np.linalg.solve(matrix + (1e-13 * np.trace(matrix) + 1e-100) * maps[0], residuals)
        v /= np.linalg.norm(v)
    return worst


def prepared(case):
    axes = case.axes()
    faces = {name: PERIODIC if basis.wraps else ("wall", "wall") for name, basis in zip("xy", axes, strict=False)}
    keys = {"shape": [basis.length for basis in axes], "tau": 0.8, "steps": 400} | case.keys
    keys["boundary"] = faces | case.keys.get("boundary", {})
    inputs = Inputs(qt.Problem.from_dict(keys), qt.Settings())
    model = Model.of(inputs.problem, True, 1.0, inputs.loaded_drives)
    return axes, (case.spoil and case.spoil(model, axes)) or model, reference(inputs.problem, keys | case.true), inputs


def noise(rng, fields, shape):
    return np.array([rng.standard_normal(shape) * (field in fields) for field in range(2 * len(shape) - 1)])


def ratio(case, way, seed):
    class Choosing(Allowance):
        def cheapest(self, options):
            ways = list(options)
            return ways[min(way, len(ways) - 1)]

    (axes, model, setup, _), slab, rng = prepared(case), Slab(0, case.length), np.random.default_rng(seed)
    # A corrector changes the path, and so is no claim about this residual.
    step = BasisStep(dataclasses.replace(model, bandwidths=[None] * len(axes)), axes, np)
    path, inside = (noise(rng, own, (slab.size, *(basis.size for basis in axes))) for own in (case.path, case.inside))
    if slab.length == 1:
        states = [path[:, 0], (path + step.increment(path, slab) + inside)[:, 0]]
    else:
        path = case.solved(step, slab, path) if hasattr(case, "solved") else path
        inside = np.einsum("ab,fb...->fa...", slab.difference, path) - step.increment(path, slab)
        states = [np.einsum("b,fb...->f...", slab.after(time), path) for time in range(slab.length + 1)]
    allowed = Choosing(1.0, 1.0, slab.length, estimated_stability(model.problem, model.decay), False, slab.peak)
    charge = added(part.charge for part in Residual(step, slab, allowed, path, inside, Drain.of(step)).parts())
    f = [on_nodes(state, axes, setup) for state in states]
    exact = [(f[time + 1] - setup.step(f[time], time)) / np.sqrt(setup.coefficients(0)) for time in range(slab.length)]
    return worst_ratio(np.array(exact, float).reshape(slab.length, -1).T, charge, *off_and_streaming(setup))


class Solved(Case):
    """Its path leaves no residual within the bases, which would hide the others."""

    @staticmethod
    def solved(step, slab, start):
        def inside(path):
            return (np.einsum("ab,fb...->fa...", slab.difference, path) - step.increment(path, slab)).ravel()

        loads = inside(0 * start)
        matrix = np.array([inside(unit.reshape(start.shape)) - loads for unit in np.eye(start.size)]).T
        return np.linalg.lstsq(matrix, -loads, rcond=1e-9)[0].reshape(start.shape)


def velocity_error(model, axes):
    return dataclasses.replace(model, velocity=[model.velocity[0]._replace(error=1e-4)])


def matrix_error(columns):
    def spoil(model, axes):
        exact, error = axes[-1].differences, np.zeros_like(axes[-1].differences.matrix)
        error[:, columns] = 1e-4 * np.eye(12)
        axes[-1].differences = exact._replace(matrix=exact.matrix + error, rounding=np.linalg.norm(error, axis=0))

    return spoil


def local_error(model, axes):
    """Every column gains the same smooth mass, which is far larger than the leak."""
    exact = axes[0].differences
    error = np.outer(10 * axes[0].one / np.sqrt(60), np.arange(exact.matrix.shape[1]) == 0)
    sizes = np.linalg.norm(error, axis=0)
    axes[0].differences = exact._replace(matrix=exact.matrix + error, rounding=sizes, cell_rounding=sizes[None])


def exact_matrix(model, axes):
    axes[0].differences = axes[0].differences._replace(rounding=np.zeros(2))


def end_error(model, axes):
    class Rounded(Nodes):
        end_rounding = 1e-4 * axes[0].ends

    exact, axes[0] = axes[0], Rounded(12, False)
    axes[0].differences, axes[0].ends = exact.differences, exact.ends * (1 + 1e-4)


def strong_damping(model, axes):
    class Swept(Model):
        def speeds(self, axis, breaks):
            return np.full(len(breaks) - 1, 100.0)

    return Swept(*(getattr(model, field.name) for field in dataclasses.fields(model)))


def source_error(model, axes):
    model.pulses[0].field._error = 1e-4 * np.sqrt(12)


def factor_error(model, axes):
    return dataclasses.replace(
        model, pulses=(model.pulses[0]._replace(line=dataclasses.replace(model.pulses[0].line, error=1e-4)),)
    )


RIPPLE, FIXED = "cos(2*pi*3*y/Ny)", {"x": [{"value": "0"}, {"value": "0"}]}
CASES = {
    "mass": Case(ring, inside=(0,)),
    "mass in a flow": Case(ring, {"velocity": ["0.25"]}, inside=(0,)),
    "mass near a value": Case(nodes, {"boundary": FIXED}, inside=(0,)),
    "local error": Case(splines, {"boundary": {"x": [{"value": "0"}, "wall"]}}, path=(0,), spoil=local_error),
    "error across": Case(
        lambda: [Nodes(4, False), Nodes(12, True)], {"boundary": FIXED}, path=(0,), spoil=matrix_error(slice(12))
    ),
    "sum": Case(ring, inside=(1,)),
    "current": Case(ring, inside=(2,)),
    "slab": Case(ring, {"velocity": ["0.1"], "decay": 0.1}, path=(0, 1, 2), length=32),
    "rounding": Case(nodes, {"velocity": ["0.1"], "source": "x"}, path=(0, 1, 2)),
    "rounding of one sum": Case(lambda: [Nodes(1, True)], {"decay": 0.1}, path=(1,), spoil=exact_matrix),
    "collision": Case(lambda: [Waves(32, 2)], {"velocity": ["0.1*cos(2*pi*7*x/Nx)"], "tau": 0.6}, path=(0,)),
    "velocity error": Case(ring, {"velocity": ["0.1"]}, (0,), spoil=velocity_error, true={"velocity": ["0.1001"]}),
    "streaming of sums": Case(splines, path=(0,)),
    "streaming of currents": Case(splines, {"tau": 5.0}, path=(2,)),
    "streaming at fixed faces": Case(splines, {"boundary": FIXED}, path=(0,)),
    "damping": Solved(splines, {"source": "(x/Nx)^9", "decay": 0.5}, length=32, spoil=strong_damping),
    "second differences": Case(ring, path=(0,), spoil=matrix_error(slice(12))),
    "first differences": Case(ring, path=(0,), spoil=matrix_error(slice(12, 24))),
    "end of sums": Case(nodes, {"boundary": FIXED}, path=(0,), spoil=end_error),
    "end of currents": Case(nodes, {"tau": 5.0}, path=(2,), spoil=end_error),
    "profile": Case(plate, {"boundary": {"x": [{"value": RIPPLE}, "wall"]}}),
    "open face": Case(
        lambda: [Nodes(1, False), Waves(16, 1)],
        {"velocity": [f"0.1*{RIPPLE}", "0"], "tau": 1e6, "boundary": {"x": ["wall", "open"]}},
        path=(0,),
    ),
    "source": Case(plate, {"source": RIPPLE}),
    "moving source": Case(plate, {"source": "sin(2*pi*3*y/Ny*(1 + t/9000))"}),
    "source in time": Solved(lambda: [Nodes(2, True)], {"source": "cos(2*t)", "decay": 1.0}, length=32),
    "source error": Case(ring, {"source": "1"}, spoil=source_error, true={"source": "1.0001"}),
    "factor error": Case(ring, {"source": "cos(t/50)"}, spoil=factor_error, true={"source": "cos(t/50) + 1e-4"}),
}


@pytest.mark.parametrize("way", [0, 1, 2], ids=["plain", "as a flux", "drained"])
@pytest.mark.parametrize("name", CASES)
def test_the_charges_cover_the_exact_residual(name, way):
    worst = max(ratio(CASES[name], way, seed) for seed in range(2))
    assert (1e-3 if "rounding" in name else 0.05) < worst <= 1 + 1e-9


@pytest.mark.parametrize("wave", [np.pi / 20, np.pi], ids=["long", "short"])
def test_a_flux_is_charged_as_the_two_moves_that_make_it(wave):
    """The flux goes from the population at rest to the moving ones, and comes back from where it has arrived."""
    _, model, setup, _ = prepared(Case(lambda: [Nodes(40, True)]))
    flux, roots = np.cos(wave * np.arange(40)), np.sqrt(setup.coefficients(0)).astype(float)
    mass = np.roll(flux, 1) - flux
    forth, back = flux / 2, -np.roll(flux, -1) / 2
    moved = np.array([-forth - back, forth, back]) / roots
    charge = Residual(BasisStep(model, [], np), Slab(0, 1), None, None, None)._as_flux(
        np.linalg.norm(mass), np.linalg.norm(flux)
    )
    assert np.linalg.norm(moved) <= min(charge.before, charge.after) * (1 + 1e-9) < 1.5 * np.linalg.norm(moved)


@pytest.mark.parametrize("way", [0, 1], ids=["before", "after"])
def test_a_charge_that_is_booked_in_full_keeps_its_size(way):
    allowed = Allowance(1.0, 1.0, 1, Stability(0.0, 0.0, None, np.inf, 1.5), False, 1.0)
    assert allowed.cheapest([Charge(0.25, *np.eye(2)[way])]) == (0.25 + (1, 1.5)[way], 0, 0)


def test_rounding_that_is_levelled_along_an_axis_keeps_its_mean():
    axes, model, *_ = prepared(CASES["local error"])
    step, stack = BasisStep(model, axes, np), np.eye(1, axes[0].differences.matrix.shape[1])
    (charge,) = Residual(step, Slab(0, 1), None, None, None, Drain.of(step))._spread_rounding(Charge(10.0), 0, stack)
    assert charge.linear == pytest.approx(10)


def distance(first, second, setup):
    return np.linalg.norm(((first - second) / np.sqrt(setup.coefficients(0))).astype(float))


@pytest.mark.parametrize("field", [0, 1, 2])
def test_moving_a_state_to_other_bases_is_charged(field):
    axes, model, setup, _ = prepared(Case(lambda: [Waves(32, 6)], {"velocity": ["0.25"]}))
    state, coarse = noise(np.random.default_rng(0), [field], (1, 13))[:, 0], [Waves(32, 2)]
    moved, lost = CarriedState(state, axes, model).moved(coarse)
    assert lost / 4 < distance(on_nodes(moved, coarse, setup), on_nodes(state, axes, setup), setup) <= lost


@pytest.mark.parametrize(("initial", "velocity"), [("cos(2*pi*5*x/Nx)", "0"), ("1", "0.1*cos(2*pi*5*x/Nx)")])
def test_the_first_position_is_charged_for_what_its_bases_leave_out(initial, velocity):
    axes, model, setup, inputs = prepared(Case(lambda: [Waves(32, 2)], {"initial": initial, "velocity": [velocity]}))
    start = first_position(model, [GivenField(inputs.field, inputs.layout, 1.0)], axes)
    exact = setup.coefficients(0) * formula(initial, (32,))(0)
    assert start.spent.linear / 2 < distance(on_nodes(start.state, axes, setup), exact, setup) <= start.spent.linear


def test_turning_a_state_into_an_mps_is_charged():
    axes, model, setup, inputs = prepared(Case(lambda: [Waves(256, 12)]))
    state = noise(np.random.default_rng(0), [0], (1, 25))[:, 0] * 0.5 ** np.arange(25)
    found, error = as_mps(state, axes, model, inputs.flow.weights, 1e-2)
    f = found.to_numpy().reshape(256, 3).T * inputs.flow.weights[:, None]
    assert error / 4 < distance(f, on_nodes(state, axes, setup), setup) <= error
