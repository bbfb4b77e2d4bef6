"""What CUDA's headers say of real cards, held against the double and the emulator."""

import functools
import platform

import numpy as np
import pytest
from qiskit import QuantumCircuit

import emulator
import qlbm_tn as qt
import reference
import transport

PHI = np.random.default_rng(0).random((8, 8))
PROBLEM = qt.Problem([8, 8], 0.8, 40, [0.2, -0.1], PHI)


@pytest.fixture
def card(double):
    import cupy_double

    return cupy_double.state


def assert_right(result):
    error = np.linalg.norm(result.phi.to_numpy() - reference.field(PHI, [0.2, -0.1], 0.8, 40))
    assert error <= result.error_bound * result.reference_norm


def test_a_run_on_one_card_makes_no_context_on_another(card, double):
    assert_right(qt.simulate(PROBLEM, method="march", device="cuda:1"))
    assert (card.contexts, card.current) == ({1}, 0)
    double.cuda.runtime.setDevice(1)
    qt.simulate(PROBLEM, method="dense", device="cuda:0")
    assert card.current == 1


def test_the_thread_of_a_primitive_works_on_the_callers_card(card, double):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    double.cuda.runtime.setDevice(1)
    assert qt.QiskitEstimator(device="cuda").run([(circuit, "IX")]).result()[0].data.evs == pytest.approx(1)
    assert card.contexts == {1}


def test_a_card_without_atomic_doubles_is_refused_by_name(card):
    card.card |= {"name": b"GeForce GTX 980", "major": 5, "minor": 2}
    with pytest.raises(qt.DeviceError, match=r"GTX 980 has compute capability 5\.2.* 6\.0"):
        qt.simulate(PROBLEM, device="cuda")


def test_a_launch_ends_once_it_has_done_its_share_of_work(card, monkeypatch):
    launches = []
    for most, runs in ((1e12, 1), (3e6, 1), (3e6, 3)):
        monkeypatch.setattr("qlbm_tn.backends.cuda.fused.MOST_WORK", most)
        card.card["multiProcessorCount"], before = 1, card.counts["sweep"]
        assert_right(qt.simulate_batch([PROBLEM] * runs, device="cuda")[-1])
        launches.append(card.counts["sweep"] - before)
    assert launches[0] <= 3 < launches[1] < launches[2]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are those of x86")
@pytest.mark.parametrize("width", [192, 0], ids=["fused", "library"])
@pytest.mark.slow
def test_the_kernels_hold_with_fused_products_flushed_floats_and_shuffled_blocks(card, monkeypatch, width):
    card.runner = functools.partial(emulator.one_thread_a_block, flags=emulator.LIKE_A_CARD)
    monkeypatch.setattr("qlbm_tn.backends.cuda.fused.MOST_WIDTH", width)
    for dtype, epsilon in (("float64", 1e-9), ("float32", 1e-2)):
        for result in qt.simulate_batch([PROBLEM] * 3, epsilon, "cuda", dtype=dtype):
            assert_right(result)
    case, setup = transport.random_setup(10, most_nodes=60)
    result = qt.simulate(qt.Problem.from_dict(case), method="dense", device="cuda")
    assert np.abs(result.phi.to_numpy() - setup.populations(case["steps"]).sum(axis=0)).max() < 1e-13
