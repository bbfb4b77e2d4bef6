"""The real qlbm package. It needs Python 3.12, so .ci/run gives this file an environment of its own."""

import pytest
import scipy.stats

import qlbm_tn as qt

pytest.importorskip("qlbm")

SHOTS, STEPS = 8000, 3


def counts_of_each_step(backend, folder, monkeypatch):
    from qlbm.components import CQLBM, CollisionlessInitialConditions, EmptyPrimitive, GridMeasurement
    from qlbm.infra import QiskitRunner, SimulationConfig
    from qlbm.infra.result import CollisionlessResult
    from qlbm.lattice import CollisionlessLattice

    obstacle = {"shape": "cuboid", "x": [5, 6], "y": [1, 2], "boundary": "specular"}
    lattice = CollisionlessLattice(
        {"lattice": {"dim": {"x": 8, "y": 8}, "velocities": {"x": 4, "y": 4}}, "geometry": [obstacle]}
    )
    config = SimulationConfig(
        initial_conditions=CollisionlessInitialConditions(lattice),
        algorithm=CQLBM(lattice),
        postprocessing=EmptyPrimitive(lattice),
        measurement=GridMeasurement(lattice),
        target_platform="QISKIT",
        compiler_platform="QISKIT",
        optimization_level=0,
        statevector_sampling=False,
        execution_backend=backend,
        sampling_backend=backend,
    )
    config.validate()
    config.prepare_for_simulation()
    found = []
    monkeypatch.setattr(CollisionlessResult, "save_timestep_counts", lambda _, counts, *__, **___: found.append(counts))
    QiskitRunner(config, lattice).run(STEPS, SHOTS, str(folder), statevector_snapshots=False)
    return found


def test_its_own_runner_gets_the_counts_that_aer_gives(tmp_path, monkeypatch):
    from qiskit_aer import AerSimulator

    backend = qt.QlbmBackend(seed=0)
    ours = counts_of_each_step(backend, tmp_path / "ours", monkeypatch)
    theirs = counts_of_each_step(AerSimulator(method="statevector", seed_simulator=0), tmp_path / "theirs", monkeypatch)
    assert len(ours) == len(theirs) == len(backend.error_bounds) == STEPS + 1
    assert max(backend.error_bounds) <= 1e-6 and set(ours[0]) != set(ours[-1])
    for one, other in zip(ours, theirs, strict=True):
        assert set(one) == set(other)
        assert scipy.stats.chi2_contingency([[one[key], other[key]] for key in one]).pvalue > 1e-4
