"""Switches each term of the proofs off in turn, and sees that a test then fails.

`python tests/proofs/switch_off.py [WORD]` prints the terms that survive, and fails if any does. With WORD it only tries
those whose line below holds that word. Each term runs in a forked process, so no file is changed.
"""

import gc
import importlib
import os
import sys
import types
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
RESIDUAL, ACCOUNT, CHARGES = (f"proofs/test_{name}.py" for name in ("residual", "account", "charges"))
STEADY, MEDIA = "proofs/test_steady_bounds.py", "proofs/test_media.py"
NUMBERS, SMOOTH = "proofs/test_quantity_bounds.py", "quantum/test_smooth.py"
GROWTH, CONDITIONING = "scheme/test_weighted_growth.py", "circuits/test_conditioning.py"

# For each module: the text of a term, the text without it, and the file and the words that select its test.
# fmt: off
TERMS = [
    ("methods.slabs.residual", [
        ("Charge(mass, others)", "Charge(0.0, others)", RESIDUAL, "mass"),
        ("Charge(mass, others)", "Charge(mass)", RESIDUAL, "sum"),
        ("[mass, *evens, *[0.0] * count]", "[0.0, *evens, *[0.0] * count]", RESIDUAL, "flow"),
        ("self._current(axis, Charge(before=model.per_pair * size))", "[Charge()]", RESIDUAL, "current"),
        ("((TIME, inside), (ROUNDING, sums))", "((ROUNDING, sums),)", RESIDUAL, "slab"),
        ("((TIME, inside), (ROUNDING, sums))", "((TIME, inside),)", RESIDUAL, "rounding"),
        ("Charge(gain * size)", "Charge()", RESIDUAL, "source"),
        (
            "yield from self._collision(axis, sizes[0], StateFields.of(sizes).currents[axis])",
            "pass",
            RESIDUAL,
            "collision",
        ),
        ("yield from self._streaming(axis, collided, losses.get(axis))", "pass", RESIDUAL, "streaming"),
        ("yield from self._faces(axis, collided)", "pass", RESIDUAL, "profile"),
        ("wavenumber + float(", "float(", ACCOUNT, "corrector"),
        (" + float(np.linalg.norm(slab.difference, 2)) + ends", " + ends", ACCOUNT, "corrector"),
        (" + ends / self._allowed.remembered", "", ACCOUNT, "corrector"),
        ("self._model.per_pair * flux + ", "", RESIDUAL, "moves"),
        (" + self._model.per_rest * mass / 2", "", RESIDUAL, "moves"),
        ("Charge(0.0, moved, moved)", "Charge(0.0, 0.0, moved)", RESIDUAL, "moves"),
        ("Charge(0.0, moved, moved)", "Charge(0.0, moved, 0.0)", RESIDUAL, "moves"),
        ("Charge(rounding, 2 *", "Charge(0.0, 2 *", RESIDUAL, "differences"),
        ("2 * (model.per_pair + model.per_rest) * rounding", "0.0", RESIDUAL, "differences"),
        ("model.per_pair * turned", "0.0", RESIDUAL, "differences"),
        ("linear, spread = Charge(mass),", "linear, spread = Charge(),", RESIDUAL, "streaming"),
        ("self._as_flux(mass, flux)]", "Charge()]", RESIDUAL, "streaming"),
        ("Charge(lost, lost * model.per_rest)", "Charge()", RESIDUAL, "damping"),
        ("((mass, of_sums), (current, of_currents))", "((current, of_currents),)", RESIDUAL, "streaming"),
        ("((mass, of_sums), (current, of_currents))", "((mass, of_sums),)", RESIDUAL, "streaming"),
        ("self._as_flux(charge.linear, flux)", "Charge()", RESIDUAL, "near"),
        ("rounding._replace(linear=mean)", "rounding._replace(linear=0.0)", RESIDUAL, "levelled"),
        ("own._replace(linear=size)", "own", RESIDUAL, "profile"),
        ("Charge(before=size / math.sqrt(self._model.least))", "Charge()", RESIDUAL, "profile"),
        ("Charge(size / math.sqrt(reach))", "Charge()", RESIDUAL, "end or profile"),
        ("self._as_flux(size, size * math.sqrt(reach / 3))", "Charge()", RESIDUAL, "end or profile"),
        ("(abs(face.of_sum) + excess) * sums + ", "", RESIDUAL, "end"),
        (" + (abs(face.of_current) + excess) * currents", "", RESIDUAL, "end"),
        ("way.times(model.problem.capacity_gain)", "way", MEDIA, "store and near"),
        ("Charge(model.per_rest * size)", "Charge()", MEDIA, "cover"),
        ("math.hypot(model.per_pair, model.per_rest), model.per_pair", "0.0, model.per_pair", MEDIA, "even"),
        ("math.hypot(model.per_pair, model.per_rest), model.per_pair", "9.0, 0.0", MEDIA, "odd"),
        ("self._as_flux(sums, sums / 2)", "Charge()", MEDIA, "jump"),
        ("self._on_plane(axis, currents)", "[Charge()]", MEDIA, "jump"),
    ]),
    ("quantities.balance", [
        ("(self.before * before + self.after * after)", "(self.after * after)", NUMBERS, "residual"),
        ("(self.before * before + self.after * after)", "(self.before * before)", NUMBERS, "residual"),
        ("(linear * share + (", "((", NUMBERS, "residual"),
        (" - math.expm1(min(-log_step, 0.0))", "", NUMBERS, "grows"),
        ("self._alpha * self._slope * rough + ", "", NUMBERS, "residual"),
        ("off=self._collision * self.before * rough", "off=0.0", NUMBERS, "residual"),
        ("(self._uneven - math.expm1(-decay))", "self._uneven", NUMBERS, "decays"),
        ("(sector * losses + flow * root)", "(sector * losses)", NUMBERS, "range"),
        ("(sector * losses + flow * root)", "(flow * root)", NUMBERS, "range"),
        ("root * math.hypot(1, (1 + self._kept + 2 * rest) * self.before) / rest", "root", NUMBERS, "range"),
        ("[sizes.norm, gradient]", "[0.0, gradient]", NUMBERS, "point"),
        ("[sizes.norm, gradient]", "[sizes.norm, 0.0]", NUMBERS, "point"),
        (".min()) + sizes.change", ".min())", NUMBERS, "point"),
        ("2 - np.array(centred)", "np.ones(len(sides))", NUMBERS, "resistance"),
        ("min(problem.extra_decay, 1.0)", "0.0", MEDIA, "largest_rate"),
    ]),
    ("quantities.balance", [
        ("sizes.change + errors.mass", "errors.mass", NUMBERS, "weighing"),
        ("sizes.change + errors.mass", "sizes.change", NUMBERS, "weighing"),
        ("(sizes.off + sizes.slope / 2)", "(sizes.slope / 2)", NUMBERS, "weighing"),
        ("(sizes.off + sizes.slope / 2)", "sizes.off", NUMBERS, "weighing"),
        (" + errors.currents", "", NUMBERS, "weighing"),
        ("carried += _norm(rises, weights)", "pass", NUMBERS, "weighing"),
        ("(sizes.slope + (1 + largest_ratio(problem)) * sizes.off)", "sizes.slope", NUMBERS, "weighing"),
        ("(sizes.slope + (1 + largest_ratio(problem)) * sizes.off)", "2 * sizes.off", NUMBERS, "weighing"),
        ("at_face + speed * sizes.norm", "at_face", NUMBERS, "weighing"),
        ("else errors.face + ", "else ", NUMBERS, "weighing"),
    ]),
    ("methods.slabs.reporter", [
        ("(of_old * error + at_start", "(at_start", NUMBERS, "old"),
        (" + at_start + loads + ", " + ", NUMBERS, "new"),
        ("return found * streaming_norm(model.problem)", "return 0.0", NUMBERS, "spike"),
        (" + feedback * (error + most) / window", "", NUMBERS, "turns"),
        ("highest * linear + self._irregular + change,", "highest * linear + self._irregular,", NUMBERS, "old"),
    ]),
    ("methods.slabs.residual", [
        ("2.0 * np.min(", "1.0 * np.min(", STEADY, "drain"),
        ("return float(np.linalg.norm(errors * sizes))", "return 0.0", RESIDUAL, "across"),
        ("np.linalg.norm(self._reaches[:, None] * by_cell, axis=0) + ", "", RESIDUAL, "local"),
    ]),
    ("methods.steady.gains", [
        (" / 2 + extra", " / 2", STEADY, "transfer"),
        ("if absorbed == [2, 2] else", "if absorbed else", STEADY, "one and end"),
        ("_largest_root(gain * slope**2,", "_largest_root(0.0,", STEADY, "growth"),
        ("base * energy.kept + as_flux", "as_flux", STEADY, "growth"),
        (", 1 / math.sqrt(swept * mean + 1e-300))", ")", STEADY, "swept"),
        ("self.kept * off + 1", "1.0", STEADY, "end"),
        ("[gathering + norm * ", "[norm * ", MEDIA, "gains and patch"),
        ("(min(found) + 1) * problem.capacity_gain - 1", "min(found)", MEDIA, "gains and store"),
    ]),
    ("methods.steady.network", [
        ("(loss := loss / 2) < 1e-3", "(loss := loss * 1.0) and scales.fill(0)", STEADY, "short"),
        ("(2 / loss + ", "(2 + 0 * ", STEADY, "short"),
    ]),
    ("methods.steady.nodes", [
        ("return self._size(residual) + ", "return ", STEADY, "stops and dense"),
        ("(error + missed)", "error", STEADY, "stops and dense"),
    ]),
    ("methods.steady.bases", [("(error + missed)", "error", STEADY, "stops and leap")]),
    ("methods.slabs.step", [
        ("leaked * product.largest / line.largest", "0.0", RESIDUAL, "collision"),
        ("coefficient.evaluation_error + noise", "noise", RESIDUAL, "velocity"),
        ("size * projection.rounding + ", "", RESIDUAL, "source and error"),
        (" + doubt * (field.size + projection.rounding)", "", RESIDUAL, "factor"),
        ("leaked * (field.size + projection.rounding)", "0.0", RESIDUAL, "time"),
        ("size * misfit.error", "0.0", RESIDUAL, "source"),
        ("yield from self.left_out(expansion, self.ones(slab), slab)", "pass", RESIDUAL, "moving"),
        ("yield from self.left_out(face.profile, self.ones(slab, axis), slab)", "pass", RESIDUAL, "profile"),
        ("abs(face.reflected) / 2 * size", "0.0", RESIDUAL, "open"),
        ("for term in varying:", "for term in (one for one in varying if not one.couples_axes):", MEDIA, "mixed"),
        (
            "for term in varying:",
            "for term in (one for one in varying if one.source.name != 'carried'):",
            MEDIA,
            "decay",
        ),
        ("yield from self.left_of_terms(MASS, path, slab)", "pass", MEDIA, "decay"),
        ("yield from self.left_out(response,", "yield from self.left_out(None,", MEDIA, "capacity"),
    ]),
    ("methods.slabs.terms", [(" + float(sums[count])", "", MEDIA, "truncated")]),
    ("growth.magnification", [("log_norms, capacity_factor(problem)", "log_norms, 1.0", MEDIA, "spreads")]),
    ("methods.slabs.slab", [
        ("way.linear + way.before + ", "way.linear + ", RESIDUAL, "full"),
        (" + self.stability.streaming_norm * way.after", "", RESIDUAL, "full"),
        ("gains[0] * spent.before + ", "", ACCOUNT, "squares"),
        (" + gains[1] * spent.after", "", ACCOUNT, "squares"),
        ("spent.linear + jump", "spent.linear", ACCOUNT, "linear"),
        ("Spent(spent.linear * growth + ", "Spent(spent.linear + ", ACCOUNT, "linear"),
        ("length * max(growth, 1.0)", "length", ACCOUNT, "linear"),
        ("old * damped", "old", ACCOUNT, "squares"),
        (" * max(damped, 1.0)", "", ACCOUNT, "squares"),
        ("Spent(old + new)", "Spent(new)", ACCOUNT, "forgets"),
        ("new = 2 * self.bound", "new = self.bound", ACCOUNT, "forgets"),
        ("charge.times(slab.peak)", "charge", ACCOUNT, "forgets"),
    ]),
    ("methods.slabs.trajectory", [
        ("model.size([*map(frobenius, gap)])", "0.0", CHARGES, "jump"),
        ("self._account.spent.linear + lost", "self._account.spent.linear", CHARGES, "change_of_bases"),
    ]),
    ("methods.slabs.refinement", [
        ("np.sqrt(squares) + noise", "noise", RESIDUAL, "other_bases"),
    ]),
    ("methods.slabs.trajectory", [
        ("spent + errors[0] + ", "spent + ", RESIDUAL, "first_position"),
        (" + model.per_pair * leaked", "", RESIDUAL, "first_position"),
    ]),
    ("bases.given", [("self._error + noise", "noise", CHARGES, "slabs")]),
    ("methods.fourier", [(" + self._inputs.loading_error", "", CHARGES, "initial and leap")]),
    ("methods.slabs.reporter", [
        ("self._factor * self._account", "self._account", CHARGES, "weighted and leap"),
        ("found.error * (1 + 1e-9) + ", "", RESIDUAL, "mps"),
    ]),
    ("methods.slabs.trajectory", [("float(whole) * scale / counted", "0.0", CHARGES, "inherits and leap")]),
    ("methods.march", [
        ("inputs.loading_error * factor", "0.0", CHARGES, "initial and march"),
        ("))], inputs.flow.defect)", "))], 0.0)", CHARGES, "velocity and march"),
        ("grows.factor * inputs.dynamics.gain", "inputs.dynamics.gain", CHARGES, "weighted and march"),
    ]),
    ("methods.dense", [
        (" + self._loading_error) *", ") *", CHARGES, "initial and dense"),
        ("self._loading_error) * self._grows.factor", "self._loading_error)", CHARGES, "weighted and dense"),
        ("self._arithmetic + velocity + ", "self._arithmetic + ", CHARGES, "velocity and dense"),
        (" + 2 * mixing_error / self._root", "", CHARGES, "rates and dense"),
        ("face_gain * one.error * ", "face_gain * 0.0 * ", CHARGES, "source and dense"),
        ("self._rounding + self._slopes", "self._slopes", CHARGES, "vanishes and dense"),
    ]),
    ("run.budget", [("self.bound * exp(log_growth) + amount", "self.bound + amount", CHARGES, "plain and march")]),
    ("run.ledger", [("earlier.population_bound * scale", "0.0 * scale", CHARGES, "inherits and march")]),
    ("run.budget", [
        ("self._budget.charge(dropped / unit,", "self._budget.charge(0.0,", CHARGES, "march_drops"),
        ("(rounding + self._inherited) / unit", "rounding / unit", CHARGES, "velocity and march"),
    ]),
    ("scheme.flow", [
        ("np.abs(lattice.slopes[:, axis]) * field.error.largest", "0.0", CHARGES, "velocity and march"),
        ("defect += self.rates.error *", "defect += 0.0 *", CHARGES, "rates and march"),
        ("8 * UNIT_ROUNDOFF * lattice.weights", "0 * lattice.weights", "trust/test_pulses.py", "vanishes"),
    ]),
    ("scheme.dynamics", [
        ("error * float(np.linalg.norm(amounts))", "0.0", CHARGES, "source and march"),
        ("error * abs(share) * float(column.sum())", "0.0", CHARGES, "face and march"),
        ("adder.scaled(factor, doubt)", "adder.scaled(factor)", CHARGES, "factor and march"),
    ]),
    ("dense.terms", [(" + doubt * (size + error)", "", CHARGES, "factor and dense")]),
    ("growth.weighted", [
        ("burst * spread", "burst", CHARGES, "weighted and dense"),
        ("burst * spread", "spread", GROWTH, "bursts"),
        ("total + squares, transposed", "total, transposed", GROWTH, "burst"),
        (" + rest <= squared_burst", " <= squared_burst", GROWTH, "burst"),
    ]),
    ("circuits.evolution", [
        ("dropped + rounding + one.error", "rounding + one.error", CHARGES, "circuit_drops"),
        ("dropped + rounding + one.error", "dropped + rounding", CHARGES, "gates"),
        ("self.bound / max(norm - self.bound / 2, 1e-300)", "self.bound", CHARGES, "unlikely"),
    ]),
    ("quantum.step_encodings", [
        ("streaming + misfit + self._gate_error", "misfit + self._gate_error", SMOOTH, "precision and fine"),
        ("streaming + misfit + self._gate_error", "streaming + self._gate_error", SMOOTH, "loose_fit"),
        ("2 * self._formula_error + ", "", SMOOTH, "loose_formulas"),
        ("(error * (2 + error) + rounding + dropped)", "(error * (2 + error) + rounding)", SMOOTH, "series_of"),
        ("error + last_size + last_error", "0.0", SMOOTH, "exponential"),
    ]),
    ("quantum.angles", [
        ("2 * float(abs(unfolded(on_faces", "0 * float(abs(unfolded(on_faces", SMOOTH, "precision and into")
    ]),
    ("quantum.wiring", [
        ("Tabulated(state, own + error, True)", "Tabulated(state, error, True)", SMOOTH, "loose_formulas")
    ]),
    ("methods.dilated", [("bound = budget.bound + distance", "bound = budget.bound", SMOOTH, "distance_is_charged")]),
    ("circuits.evolution", [
        (" / draw.norm**2", "", CONDITIONING, "magnify"),
        (" + spent - booked", "", CONDITIONING, "last"),
    ]),
]
# fmt: on


def _codes(code):
    yield code
    for inner in code.co_consts:
        yield from _codes(inner) if isinstance(inner, types.CodeType) else ()


def switch_off(name, term, without):
    """Every function of the module gets its code from the changed text, whoever has imported it."""
    module = importlib.import_module(f"qlbm_tn.{name}")
    text = Path(module.__file__).read_text()
    if text.count(term) != 1:
        raise LookupError(f"{name} holds {term!r} {text.count(term)} times")
    codes = {code.co_qualname: code for code in _codes(compile(text.replace(term, without), module.__file__, "exec"))}
    for function in gc.get_objects():
        own = type(function) is types.FunctionType and function.__code__.co_filename == module.__file__
        if own and "<" not in function.__code__.co_qualname:
            function.__code__ = codes[function.__code__.co_qualname]


class Verdict:
    """A crash would show nothing, so only a check that fails counts."""

    caught = False

    def pytest_exception_interact(self, call):
        self.caught |= call.excinfo.errisinstance((AssertionError, pytest.fail.Exception))


def is_caught(name, term, without, file, words):
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    verdict = Verdict()
    try:
        switch_off(name, term, without)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        pytest.main([str(TESTS / file), "-x", "-k", words, "--tb=no", "-p", "no:cacheprovider"], [verdict])
    except LookupError as error:
        print(error, file=sys.stderr)
    finally:
        os._exit(0 if verdict.caught else 1)


def main(word=""):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import qlbm_tn as qt

    for method in ("march", "dense", "leap"):  # so that no child has to load the kernels
        qt.simulate(qt.Problem([16], 0.8, 40, initial="x", boundary={"x": "wall"}), method=method)
    qt.run_circuit('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];')
    terms = [(name, *term) for name, own in TERMS for term in own if word in repr((name, term))]
    survivors = [term for term in terms if not is_caught(*term)]
    for name, term, without, *_ in survivors:
        print(f"{name}: {term!r} survives as {without!r}")
    print(f"{len(terms) - len(survivors)} of {len(terms)} terms are guarded.")
    return bool(survivors) or not terms


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
