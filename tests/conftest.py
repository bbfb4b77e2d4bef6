import functools
import os

import pytest

# Test workers already fill the cores, and spinning BLAS threads would slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Of a test that takes a seed, only the first few run on the double.
DOUBLE_SEEDS = 4


@functools.cache
def why_no_gpu():
    import qlbm_tn as qt
    from qlbm_tn.backends import get_backend

    try:
        get_backend("cuda")
    except qt.DeviceError as error:
        return str(error).split(": ", 1)[1][:40]
    return None


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("devices"):
        metafunc.parametrize("place", ["cpu", "double", pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True)


def pytest_collection_modifyitems(items):
    def wanted(item):
        given = getattr(getattr(item, "callspec", None), "params", {})
        heavy = given.get("seed", 0) >= DOUBLE_SEEDS or item.get_closest_marker("slow")
        return given.get("place") != "double" or not heavy

    items[:] = filter(wanted, items)


@pytest.fixture
def double(monkeypatch):
    """The strict CuPy double, in the place of CuPy."""
    pytest.importorskip("cupy")
    import cupy_double

    return cupy_double.install(monkeypatch)


@pytest.fixture(autouse=True)
def place(request, monkeypatch, tmp_path_factory):
    """In a test marked ``devices``, the device "auto" means the CPU, the GPU, or the double's second device.

    That one is never the current device, so whatever is done outside its scope fails.
    """
    from qlbm_tn.backends import get_backend, placement

    get_backend().patience = 0.0  # so that a test takes the same sweeps whether or not they were compiled before
    monkeypatch.setattr(
        placement.Crossover,
        "path",
        staticmethod(functools.cache(lambda: tmp_path_factory.mktemp("config") / "crossover.json")),
    )
    if request.node.get_closest_marker("gpu") and why_no_gpu():
        pytest.skip(f"no GPU: {why_no_gpu()}")
    where = getattr(request, "param", None)
    if where == "double":
        request.getfixturevalue("double")
    if where:
        start, meant = placement.Placement.__init__, {"cpu": "cpu", "double": "cuda:1", "gpu": "cuda"}[where]
        monkeypatch.setattr(
            placement.Placement,
            "__init__",
            lambda self, device, *rest, **more: start(self, meant if device == "auto" else device, *rest, **more),
        )
    return where
