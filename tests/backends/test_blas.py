import numpy as np
import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl

import qlbm_tn as qt
from qlbm_tn.backends import blas


def counts():
    """Of NumPy and SciPy. Other packages bring a BLAS that has no threads."""
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {library["num_threads"] for library in libraries if library.get("threading_layer") != "disabled"}


@pytest.fixture(autouse=True)
def two_threads():
    blas._controller.cache_clear()  # other tests may have loaded more libraries
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


@pytest.mark.parametrize("method", ["march", "dense"])
def test_a_run_holds_blas_and_lets_it_go(method):
    seen = set()

    def fail(progress):
        seen.update(counts())
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        qt.simulate(qt.example("hill-1d"), method=method, callback=fail)
    assert (seen, counts()) == ({1}, {2})


def test_a_large_array_keeps_its_threads():
    seen = set()
    problem = qt.Problem([2048, 2048], 0.8, 0, [0, 0], np.ones((2048, 2048)))
    qt.simulate(problem, method="march", device="cpu", callback=lambda _: seen.update(counts()))
    assert seen == {2}


def test_holders_may_leave_in_any_order(monkeypatch):
    first, second = blas.one_thread(needs_scipy=False), blas.one_thread()
    with monkeypatch.context() as patch:
        patch.delitem(blas.sys.modules, "scipy.linalg")
        first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    during = counts()
    second.__exit__(None, None, None)
    assert (during, counts()) == ({1}, {2})
