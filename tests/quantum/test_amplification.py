import numpy as np
import pytest

import gate_reference
import qlbm_tn as qt
import reference

HILL = {"kind": "gaussian", "center": [5], "sigma": 2}


@pytest.mark.parametrize("alpha", [1.5, 30])
@pytest.mark.parametrize("delta", [0.5, 0.02])
@pytest.mark.parametrize("precision", [0.1, 1e-9])
def test_the_polynomial_is_odd_accurate_and_within_one(alpha, delta, precision):
    amplifier = qt.Amplifier(alpha * 1.1 / (1 - delta), 1.1, delta, precision)
    series = np.polynomial.Chebyshev(amplifier.coefficients)
    assert series.degree() == amplifier.degree
    assert series.coef[-1]
    assert not series.coef[::2].any()
    inside, everywhere = np.linspace(0, (1 - delta) / alpha, 500), np.r_[np.linspace(0.9, 1.1, 800) / alpha, 1]
    assert np.abs(series(inside) * amplifier.new_alpha - amplifier.alpha * inside).max() <= precision * 1.1
    assert np.abs(series(everywhere)).max() <= 1
    assert np.abs(amplifier(inside) - series(inside)).max() < 1e-11


def test_the_check_of_the_polynomial_catches_too_low_a_degree():
    amplifier = qt.Amplifier(10, 1, 0.1, 1e-6)
    amplifier.__dict__["degree"] = amplifier.degree // 3 | 1
    with pytest.raises(qt.Error, match="failed its check"):
        amplifier.measured()


def test_a_circuit_with_the_librarys_phases_amplifies_the_block():
    matrix = np.array([[0.3, -0.5], [0.2, 0.6]])
    faint = qt.BlockEncoding.linear_combination([1], [qt.BlockEncoding.from_matrix(matrix)], alpha=4)
    amplified = qt.amplify(faint, 0.8, 0.25, 1e-4)
    assert (amplified.alpha, amplified.ancillas) == (0.8 / 0.75, faint.ancillas + 1)
    assert np.linalg.norm(amplified.alpha * gate_reference.unitary(amplified)[:2, :2] - matrix, 2) > 1e-12
    assert (
        np.linalg.norm(amplified.alpha * gate_reference.unitary(amplified)[:2, :2] - matrix, 2) <= amplified.precision
    )
    assert amplified.precision < 1e-4


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.slow
def test_amplification_meets_the_papers_theorem_where_the_plain_encoding_collapses(varying):
    (x,) = reference.grid([16])
    velocity = [0.1 + 0.01 * np.sin(2 * np.pi * x / 16)] if varying else [0.1]
    for steps in (1, 4, 16):
        problem = qt.Problem([16], 1.3, steps, velocity, HILL)
        f = reference.populations(reference.hill([x], [5], 2), velocity, 1.3, steps)
        psi = reference.scaled_state(f, velocity, 1.3)
        run, plain = (qt.simulate(problem, 1e-6, "dilated", encoding="paper", amplification=a) for a in (True, False))
        for result in (run, plain):
            assert np.linalg.norm(result.psi().to_numpy() - psi) <= result.error_bound * result.reference_norm
            assert result.error_bound <= 1e-6
        kept = (np.linalg.norm(psi) / run.reference_norm) ** 2
        assert run.success_probability == pytest.approx(kept * ((1 - 0.5 / steps) / run.rho_h) ** (2 * steps), 1e-5)
        assert run.success_probability > 0.15
        assert plain.success_probability == pytest.approx(kept / plain.details["alpha"] ** (2 * steps), 1e-5)
        assert plain.log10_success_probability < -3 * steps
        assert run.details["amplification"] == "singular-values"
        assert run.details["degree"] > 1000 * steps
        closed_form = qt.simulate(problem, encoding="paper", amplification="auto")
        assert closed_form.success_probability == pytest.approx(run.success_probability, 1e-5)


@pytest.mark.slow
def test_the_recurrence_applies_the_same_polynomial_as_the_singular_values():
    problem = qt.Problem([8], 2.0, 1, [0.05], HILL)
    one, other = (
        qt.simulate(problem, 1e-3, "dilated", encoding="paper", amplification=way)
        for way in ("recurrence", "singular-values")
    )
    exact = qt.simulate(problem, method="dense")
    assert one.details["amplification"] == "recurrence"
    assert one.distance(exact) <= one.error_bound * one.reference_norm
    assert one.distance(other) < 0.1 * other.distance(exact)  # both carry the polynomial's own error


def test_amplification_that_cannot_run_is_refused_at_once():
    huge = qt.Problem([2**20] * 2, 1.3, 30, [0.1, 0.1], "1")
    with pytest.raises(qt.InputError, match=r"recurrence of degree [\d,]+ takes"):
        qt.plan(huge, method="dilated", encoding="paper", amplification="auto")
    with pytest.raises(qt.InputError, match="nothing to amplify"):
        qt.simulate(huge, method="dilated", amplification="auto")


@pytest.mark.parametrize("rounds", [1, 3])
def test_amplitude_amplification_on_the_dilated_state_follows_the_closed_form(rounds):
    result = qt.simulate(qt.Problem([8], 1.3, 7, [0.2], HILL | {"sigma": 0.3}), 1e-9, "dilated")
    simulated, closed = (qt.amplify_amplitude(result, rounds, simulate=way) for way in (None, False))
    assert (simulated.simulated, closed.simulated) == (True, False)
    assert simulated.success_probability == pytest.approx(closed.success_probability, abs=1e-7)
    assert simulated.state.norm() == pytest.approx(1, abs=1e-7)
    assert qt.amplify_amplitude(result).success_probability > 0.9 > 0.3 > result.success_probability


def test_the_closed_form_reaches_a_probability_of_1e_minus_120():
    result = qt.simulate(qt.example("hill-2d").replace(tau=1.3, steps=30), encoding="paper")
    best = qt.amplify_amplitude(result)
    assert round(result.log10_success_probability) == -120
    assert (best.simulated, len(str(best.rounds)), round(best.success_probability, 9)) == (False, 60, 1)
    with pytest.raises(qt.InputError, match="whole state"):
        qt.amplify_amplitude(result, simulate=True)
