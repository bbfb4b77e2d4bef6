"""Rules that the package has never heard of, against a reference that visits every node."""

import itertools

import numpy as np
import pytest

import qlbm_tn as qt
import transport
from qlbm_tn.growth.bounds import step_growth
from qlbm_tn.problem.boundary import FACE_RULES, FaceRule

# (reflected, copied, injected)
NEW = {"sticky": (0.5, 0, 0), "leaky": (0, 0.7, 0), "void": (0, 0, 0), "feed": (0.9, 0, 6.0), "jet": (0, 0, 1.0)}
ALL = NEW | {"wall": (1, 0, 0), "outflow": (0, 1, 0), "value": (-1, 0, 2)}


class Setup(transport.Setup):
    """``faces`` holds (name, value) pairs."""

    def step(self, f, time, driven=True):
        star = f - (f - self.coefficients(time) * f.sum(axis=0)) / self.tau
        new, shape = np.empty_like(f), self.phi.shape
        for (j, move), node in itertools.product(enumerate(self.moves), np.ndindex(shape)):
            origin = np.subtract(node, move)
            crossed = [self.faces[k][int(c > 0)] for k, c in enumerate(origin) if not 0 <= c < shape[k]]
            local = [face for face in crossed if ALL[face[0]][2]] or [face for face in crossed if ALL[face[0]][0]]
            if local:
                back = star[self.opposite[j]][node]
                new[j][node] = np.mean([ALL[n][0] * back + driven * ALL[n][2] * self.weights[j] * v for n, v in local])
            else:
                kept = np.prod([ALL[name][1] for name, _ in crossed])
                new[j][node] = kept * star[j][tuple(np.clip(origin, 0, np.subtract(shape, 1)))]
        return new


@pytest.mark.devices
@pytest.mark.parametrize("seed", range(12))
def test_a_new_rule_reaches_the_mpos_the_dense_kernels_and_the_growth_bound(monkeypatch, seed):
    for name, (reflected, copied, injected) in NEW.items():
        monkeypatch.setitem(FACE_RULES, name, FaceRule(name, reflected=reflected, copied=copied, injected=injected))
    rng = np.random.default_rng(seed)
    lattice, shape = [("D2Q9", (4, 3)), ("D1Q3", (6,)), ("D2Q9", (3, 5)), ("D3Q7", (2, 3, 2))][seed % 4]
    faces = [[(str(name), float(rng.uniform(-1, 1))) for name in rng.choice(list(ALL), 2)] for _ in shape]
    faces[0][seed % 2] = (list(NEW)[seed % 5], 0.6)
    given = [[{name: value} if ALL[name][2] else name for name, value in pair] for pair in faces]
    phi, velocity = rng.random(shape), [0.05 * rng.uniform(-1, 1, shape) for _ in shape]
    problem = qt.Problem(shape, 0.8, 6, velocity, phi, lattice=lattice, boundary=dict(zip("xyz", given, strict=False)))
    setup = Setup(lattice, phi, 0.8, lambda _: velocity, faces)
    for method in ("march", "dense"):
        result = qt.simulate(problem, 1e-8, method)
        error = np.linalg.norm(result.phi.to_numpy() - setup.populations(6).sum(axis=0))
        assert error <= result.error_bound * result.reference_norm <= 1e-8 * result.reference_norm
    assert np.exp(step_growth(problem).log_step_norm) == pytest.approx(max(1, setup.step_norm()), abs=1e-9)


@pytest.mark.parametrize("parts", [{"reflected": 1.5}, {"reflected": 0.5, "copied": 0.5}, {"wraps": True, "copied": 1}])
def test_a_rule_that_the_growth_bound_cannot_cover_is_rejected(parts):
    with pytest.raises(ValueError, match="must either"):
        FaceRule("odd", **parts)
