"""What method="auto" chooses, and how it hands a run over. Estimates and clocks are replaced, so nothing is timed."""

import numpy as np
import pytest

import qlbm_tn as qt
from qlbm_tn.methods import dense, march
from qlbm_tn.planning import attempts
from qlbm_tn.problem.methods import METHODS, Method
from qlbm_tn.run.inputs import Inputs

pytestmark = pytest.mark.filterwarnings("ignore::qlbm_tn.AccuracyWarning")

ROTATION = qt.Problem(
    [64, 64],
    velocity=["-2*pi*(y-0.5)", "2*pi*(x-0.5)"],
    initial="exp(-((x - 0.3)^2 + (y - 0.5)^2)*200)",
    length=1,
    time=1,
    diffusivity=2e-3,
)
CHANNEL = qt.Problem(
    [256, 32],
    0.8,
    400,
    ["0.2*(y + 0.5)/Ny*(1 - (y + 0.5)/Ny)", 0],
    "exp(-(x - 60)^2/400)",
    boundary={"x": [{"value": 0}, "open"], "y": "wall"},
    decay=1e-3,
)


def test_dense_is_chosen_where_it_fits_and_the_mps_is_slow():
    result = qt.simulate(ROTATION)
    assert (result.method, result.certified) == ("dense", True)
    assert result.reason.startswith("a dense run should take about")
    assert result.amplitudes().norm() == pytest.approx(result.phi.norm(), rel=0.05)
    assert result.state.sizes == result.layout.sizes(5)
    assert qt.plan(ROTATION, max_bond=500).method != "dense"
    assert qt.plan(ROTATION, max_memory=1e-4).method != "dense"
    assert qt.plan(qt.example("hill-2d")).method == "march"


def test_an_estimate_counts_the_bond_of_the_obstacles():
    places = np.random.default_rng(0).uniform(0, 256, (100, 2))
    discs = [{"kind": "sphere", "center": place.tolist(), "radius": 2} for place in places]
    one, many = (qt.Problem([256, 256], 0.8, 1, [0.05, 0], "1", obstacle=solid) for solid in (discs[:1], discs))
    assert qt.plan(many, method="march").seconds > 10 * qt.plan(one, method="march").seconds


def test_the_estimate_of_a_short_march_counts_its_setting_up():
    small, huge = (qt.Problem([n, n], 0.8, 1, [0.1, 0], "sin(2*pi*x/Nx)") for n in (2**6, 2**30))
    assert qt.plan(huge, method="march").seconds > 3 * qt.plan(small, method="march").seconds


@pytest.mark.parametrize("method", ["march", "leap", "dense", "dilated", "linear-system"])
def test_every_method_has_an_estimate_that_grows_with_the_work(method):
    small, large = (qt.Problem([n, n], 0.8, n, ["0.1*sin(2*pi*y/Ny)", 0], "sin(2*pi*x/Nx)") for n in (64, 1024))
    assert 0 < qt.plan(small, method=method).seconds < qt.plan(large, method=method).seconds


@pytest.mark.parametrize(
    ("first", "second"), [("march", "dense"), ("march", "leap"), ("dense", "march"), ("leap", "dense")]
)
@pytest.mark.devices
def test_a_run_is_handed_over_with_its_spent_budget(monkeypatch, first, second):
    def gives_up(self, step, seconds):
        self.verdict = (second, "a test said so") if self._method == first and step >= 30 else None
        return bool(self.verdict)

    monkeypatch.setattr(attempts.Referee, "gives_up", gives_up)
    monkeypatch.setattr("qlbm_tn.planning.choice._quickest", lambda inputs: attempts.prepare_method(first, inputs))
    problem = CHANNEL.replace(steps=60) if second == "march" else CHANNEL
    seen, exact = [], qt.simulate(problem, method="dense", device="cpu", probes=[[70, 9]])
    result = qt.simulate(
        problem, 1e-4, snapshots=[10], probes=[[70, 9]], callback=lambda progress: seen.append(progress.step)
    )
    (turn,) = result.details["handovers"]
    assert (turn["from"], turn["to"], result.method, list(result.snapshots)) == (first, second, second, [10])
    assert "handed over" in result.reason
    assert seen == result.history.step.tolist() == sorted(set(seen))
    spent = result.history.error_bound[seen.index(turn["step"])] - 0.02e-4 * (first != "dense")  # less what g needs
    assert result.population_bound > spent * np.exp(-1e-3 * problem.steps)
    assert result.distance(exact) / result.reference_norm <= result.error_bound <= 1e-4
    assert np.all(
        abs(result.probes.phi - exact.probes.phi[result.probes.step])[:, 0] <= result.probes.error_bound + 1e-9
    )
    assert result.certified


def test_the_referee_forgives_one_slow_window_and_not_two(monkeypatch):
    monkeypatch.setattr(dense, "seconds", lambda inputs: 1.0)
    monkeypatch.setattr(march, "least_seconds", lambda inputs: 0.1)
    referee = attempts.Referee(Inputs(ROTATION, qt.Settings()), "march")
    times = [(0, 0.0), (1, 10.0), (1000, 10.2), (1001, 10.4)]  # the first step compiles
    assert not any(referee.gives_up(*moment) for moment in times)
    assert referee.gives_up(1002, 10.6)
    assert referee.verdict[0] == "dense"


@pytest.mark.parametrize("method", ["auto", "leap"])
def test_a_leap_that_outgrows_its_memory_on_a_small_grid_is_finished_by_another_method(monkeypatch, method):
    monkeypatch.setattr("qlbm_tn.planning.choice._quickest", lambda inputs: attempts.prepare_method("leap", inputs))
    monkeypatch.setattr(attempts.Referee, "gives_up", lambda *_: False)
    problem = qt.Problem([2048], 0.51, 20_000, ["0.1*sin(2*pi*x/Nx)"], "1 + cos(2*pi*x/Nx)")
    result = qt.simulate(problem, 1e-3, method, max_memory=0.01)
    assert (result.method, result.step) == ("dense", 20_000)
    assert "outgrew max_memory" in result.reason
    assert result.distance(qt.simulate(problem, 1e-3, "dense")) <= result.error_bound * result.reference_norm


def test_a_rough_field_on_a_line_is_marched_where_a_leap_cannot_hold_it():
    problem = qt.Problem([4096], 0.8, 5, ["0.1*sin(2*pi*x/Nx)"], np.random.default_rng(0).random(4096))
    assert qt.simulate(problem, method="leap").method == "march"


def test_auto_takes_a_method_from_outside_only_where_it_is_quickest(monkeypatch):
    def register(seconds, features=METHODS["dense"].features):
        def prepare(inputs):
            return dense.prepare(inputs)._replace(seconds=seconds)

        monkeypatch.setitem(METHODS, "mine", Method("mine", features, prepare, least_seconds=lambda _: 0.0))

    register(1e-6)
    result = qt.simulate(ROTATION)
    assert (result.method, result.reason[:30]) == ("mine", 'method "mine" should take abou')
    assert result.distance(qt.simulate(ROTATION, method="dense")) == 0
    register(1e6)
    assert qt.plan(ROTATION).method == "dense"
    register(1e-6, frozenset())
    assert qt.plan(CHANNEL).method != "mine"


@pytest.mark.parametrize("shape", [[64, 64], [5000], [20, 20, 20]])
def test_rough_arrays_go_to_the_dense_method_without_being_compressed(monkeypatch, shape):
    monkeypatch.setattr("qlbm_tn.run.inputs.load_field", None)
    noise = np.random.default_rng(0).random(shape)
    problem = qt.Problem(shape, 0.8, 5, [0.1] + [0] * (len(shape) - 1), noise)
    assert qt.simulate(problem).method == "dense"
    smooth = np.sin(np.indices(shape).sum(axis=0) / 30)
    assert not Inputs(problem.replace(initial=smooth), qt.Settings()).rough_nodes


def test_a_plan_says_what_it_cannot_know_and_a_leap_counts_its_work():
    channel = {"length": [16, 1], "diffusivity": 1e-3, "boundary": {"x": [{"value": 1}, "open"], "y": "wall"}}
    long, short = (qt.Problem([2**14, 2**10], time=t, velocity=["6*y*(1 - y)", 0], **channel) for t in (40, 0.01))
    plans = [qt.plan(one, epsilon=1e-3, method="leap") for one in (long, short)]
    assert "fronts" in plans[0].doubt and plans[1].doubt is None
    assert plans[0].seconds > 30 * plans[1].seconds
    seen = []
    qt.simulate(qt.Problem([2**20], 0.8, 10**11, boundary={"x": [{"value": 1}, "wall"]}), callback=seen.append)
    done = [one.done for one in seen]
    assert done == sorted(done) and done[-1] == 1
    assert next(one.done for one in seen if one.step > 10**6) > 0.2  # though that is a part in 10^5 of the steps


def test_nothing_that_is_decided_or_proved_reads_the_details(tmp_path):
    problem = qt.Problem([16], 0.8, 1500, [0.05], "1", boundary={"x": "wall"})
    bounds = []
    for erased in (False, True):
        earlier = qt.simulate(problem, 1e-3, "dense", relative_to="result")
        assert earlier.facts.weighted_growth == earlier.details["weighted_growth"] > 1
        if erased:
            earlier.details.clear()
        earlier.save(tmp_path / "run.h5")
        assert qt.load(tmp_path / "run.h5").facts == earlier.facts
        bounds.append(qt.resume(tmp_path / "run.h5", 1600).error_bound)
    assert bounds[0] == bounds[1]
