import numpy as np
import pytest

import gate_reference
import qlbm_tn as qt
import reference
from qlbm_tn.quantum import paper_circuits
from qlbm_tn.quantum.circuit import count

FLOWS = {
    "1D uniform": ((4,), [0.2]),
    "1D varying": ((4,), [np.array([0.1, -0.2, 0.05, 0.3])]),
    "2D uniform": ((4, 2), [0.2, -0.1]),
    "2D varying": ((4, 2), list(np.random.default_rng(0).uniform(-0.3, 0.3, (2, 4, 2)))),
}


def check(encoding, matrix):
    order, size = [*encoding.ancilla, *encoding.system], len(matrix)
    if len(order) <= 9:
        whole = gate_reference.unitary(encoding)
        assert np.abs(whole.conj().T @ whole - np.eye(len(whole))).max() < 1e-12
        block = whole[:size, :size]
    else:
        probes = np.random.default_rng(0).normal(size=(2 ** len(order), 2)) / 2 ** (len(order) / 2)
        images = gate_reference.run(encoding.gates, order, probes)
        assert np.abs(images.conj().T @ images - probes.T @ probes).max() < 1e-12
        block = gate_reference.contracted_block(encoding)
    assert np.abs(encoding.alpha * block - matrix).max() < 1e-12
    assert np.abs(encoding.to_matrix() - matrix).max() < 1e-12


@pytest.mark.parametrize("flow", FLOWS)
def test_every_encoding_of_the_paper_is_a_unitary_around_its_matrix(flow):
    shape, velocity = FLOWS[flow]
    built = qt.paper_encodings(qt.Problem(shape, 1.3, 1, velocity))
    matrices = gate_reference.paper_matrices(shape, velocity, 1.3)
    assert built.keys() == matrices.keys()
    for name, encoding in built.items():
        check(encoding, matrices[name])


@pytest.mark.parametrize("tau", [0.51, 1.0, 1.3])
@pytest.mark.parametrize("flow", FLOWS)
def test_the_tight_encoding_has_one_ancilla_and_the_norm_of_the_step(flow, tau):
    shape, velocity = FLOWS[flow]
    encoding, matrix = qt.encode(qt.Problem(shape, tau, 1, velocity)), gate_reference.padded_step(shape, velocity, tau)
    check(encoding, matrix)
    assert encoding.ancillas == 1
    assert encoding.alpha == pytest.approx(np.linalg.norm(matrix, 2), abs=1e-12)


def test_the_circuits_have_the_alpha_that_the_paper_states_and_no_more_ancillas():
    problem = qt.example("hill-2d").replace(tau=1.3)
    built, stated = qt.paper_encodings(problem), paper_circuits.stated(problem)
    assert built.keys() == stated.keys()
    for name, encoding in built.items():
        assert encoding.alpha == pytest.approx(stated[name].alpha, rel=1e-14)
        assert encoding.ancillas <= stated[name].ancillas
    assert (round(built["B-hat"].alpha, 1), built["B-hat"].ancillas, stated["B-hat"].ancillas) == (98.6, 13, 54)


def test_the_papers_drawings_for_the_sum_and_the_step_are_wrong():
    built = qt.paper_encodings(qt.Problem([2, 1], 1.3, 1))
    terms = [paper_circuits.ket_bra(0, 0, 1).tensor(built["D"]), paper_circuits.ket_bra(0, 1, 1).tensor(built["E"])]
    selected = [gate for k, term in enumerate(terms) for gate in term.placed(0, 3, ((5, k),))]
    drawn = qt.BlockEncoding([qt.Gate("h", 5), *selected, qt.Gate("h", 5)], 3, 3)
    assert np.allclose(gate_reference.unitary(drawn)[0, :8], np.array([1, 1, 1, 1, 2, 0, 0, 0]) / 4)

    both = built["P_e"] @ built["A_e"]
    gates = [qt.Gate("h", 0), *both.placed(1, 5), *built["E_I"].placed(1, 5 + both.ancillas, ((0, 1),))]
    block = gate_reference.contracted_block(qt.BlockEncoding(gates, 5, both.ancillas + 3))[:, :16] * 18 * np.sqrt(2)
    wanted = gate_reference.paper_matrices((2, 1), [0, 0], 1.3)["M_e"]
    assert np.allclose(block[:10], 3 * wanted[:10])
    assert np.allclose(block[10:12], 0)
    assert np.allclose(block[16:18], wanted[10:12])


def test_the_algebra_follows_the_matrices():
    rng = np.random.default_rng(1)
    a, b, c = rng.normal(size=(4, 4)), rng.normal(size=(4, 4)), rng.normal(size=(2, 2))
    one, two, three = map(qt.BlockEncoding.from_matrix, (a, b, c))
    shift, roll = qt.BlockEncoding.shift(2), np.roll(np.eye(4), 1, 0)
    combined = qt.BlockEncoding.linear_combination([0.5j, -2, 1 + 1j], [one, two, shift], alpha=20)
    check(one @ two, a @ b)
    check(one + shift, a + roll)
    check(-3 * one - two.adjoint(), -3 * a - b.T)
    check(np.float64(2) * three.tensor(one), 2 * np.kron(c, a))
    check(combined, 0.5j * a - 2 * b + (1 + 1j) * roll)
    check(combined.adjoint(), (0.5j * a - 2 * b + (1 + 1j) * roll).conj().T)
    check(qt.BlockEncoding.linear_combination([-1], [three], alpha=9), -c)
    check(qt.BlockEncoding(combined.gates, 2, combined.ancillas, 20), combined.to_matrix())
    assert (combined.alpha, combined.ancillas, (one @ two).ancillas) == (20, 3, 2)
    assert (one + two).alpha == pytest.approx(np.linalg.norm(a, 2) + np.linalg.norm(b, 2))


def test_precision_is_carried_through_every_composition():
    rough = qt.BlockEncoding([], 1, 0, alpha=2, precision=0.5)  # stands for 2.5 I at worst
    assert (rough @ rough).precision == rough.tensor(rough).precision == 2.5**2 - 2**2
    assert (3 * rough - rough.adjoint()).precision == 2.0


def test_the_mpos_of_the_unitary_are_those_of_its_gates():
    gates = [qt.Shift((2, 0, 1), up=False, controls=((3, 0),)), qt.Gate("p", 1, 0.3, controls=((0, 1), (3, 0)))]
    encoding = qt.BlockEncoding([qt.Gate("h", 3), *gates, qt.Shift((2, 1, 0))], 3, 1)
    product = np.linalg.multi_dot([np.eye(16), *(factor.to_numpy() for factor in encoding.unitary_mpos()[::-1])])
    assert np.abs(product - gate_reference.unitary(encoding)).max() < 1e-14


def test_the_mpo_of_b_hat_stays_narrow_on_a_huge_grid():
    problem = qt.Problem([2**30, 2**30], 1.3, 1, [0.2, 0.1])
    assert qt.encode(problem).mpo.max_bond <= 16
    assert qt.encode(problem, "paper").mpo.max_bond <= 64
    with pytest.raises(qt.InputError, match="Operators gives"):
        qt.encode(problem.replace(velocity=reference.VORTEX)).to_matrix()


def test_toffolis_are_counted_from_the_controls():
    assert count([qt.Shift(tuple(range(5)))]) == (5, 5 + 3 + 1, 0)
    assert count([qt.Gate("ry", 0, 1.0, controls=((1, 0), (2, 1), (3, 1)))]) == (1, 4, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qt.BlockEncoding([qt.Gate("x", 2)], 1, 1), "distinct qubits from 0 to 1"),
        (lambda: qt.BlockEncoding([qt.Gate("x", 0, controls=((0, 1),))], 1), "distinct qubits"),
        (lambda: qt.BlockEncoding(["x"], 1), "expected a Gate"),
        (lambda: qt.Gate("cnot", 0), "not available"),
        (lambda: qt.BlockEncoding.identity(1) @ qt.BlockEncoding.identity(2), "same number"),
        (lambda: qt.BlockEncoding.linear_combination([2], [qt.BlockEncoding.identity(1)], alpha=1), "at least 2"),
        (lambda: 0 * qt.BlockEncoding.identity(1), "not all zero"),
        (lambda: qt.BlockEncoding.from_matrix(np.eye(3)), "square of side 2"),
        (lambda: qt.encode(qt.Problem([8], 1.0, 1), "paper"), 'singular at 1.*encoding "tight"'),
        (lambda: qt.encode(qt.Problem([8], 1.0, 1), "tite"), 'Did you mean "tight"'),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qt.InputError, match=message):
        call()
