import numpy as np
import pytest

import qlbm_tn as qt


def initial(path, shape):
    problem = qt.Problem(shape, 0.8, 0, [0] * len(shape), {"kind": "file", "path": str(path)})
    return qt.simulate(problem, 1e-9, "dense", "cpu").phi.to_numpy()


@pytest.mark.parametrize("delimiter", " ,")
@pytest.mark.parametrize("shape", [(4, 4), (8, 2), (4,)], ids=str)
@pytest.mark.parametrize("top", ["# 0 1 2 3", "% y 1 2 3", "# x y phi", "# x y u v", "# x y phi\ntitle\nunits"])
def test_a_comment_that_looks_like_a_header_leaves_a_matrix_as_it_is(tmp_path, top, shape, delimiter):
    values = np.random.default_rng(0).random(shape)
    path = tmp_path / "phi.txt"
    np.savetxt(path, np.atleast_2d(values), delimiter=delimiter, header=top.replace(" ", delimiter), comments="")
    np.testing.assert_allclose(initial(path, shape), values, rtol=1e-14)


@pytest.mark.parametrize("title", ["x,y,phi,psi", "x,y,z,phi", "x,y,phi,index"])
def test_a_title_that_names_axes_leaves_a_matrix_as_it_is(tmp_path, title):
    values = np.random.default_rng(0).random((4, 4))
    np.savetxt(tmp_path / "phi.csv", values, delimiter=",", header=title, comments="")
    np.testing.assert_allclose(initial(tmp_path / "phi.csv", (4, 4)), values, rtol=1e-14)


def test_a_table_of_nodes_is_never_read_without_the_comment_that_names_its_columns(tmp_path):
    path = tmp_path / "phi.txt"
    np.savetxt(path, [(a, b, a + 10 * b) for a in range(8) for b in range(4)], header="y x phi")
    np.testing.assert_allclose(initial(path, (4, 8)), np.add.outer(10 * np.arange(4), np.arange(8)), atol=1e-13)
    with pytest.raises(qt.InputError, match=r"shape \(4, 8\): expected \(8, 4\)"):
        initial(path, (8, 4))


@pytest.mark.parametrize("top", ["nan,nan,nan,nan", "0.5,oops,1,2\n1,2,3,4", ",0,1,2"])
def test_a_row_too_many_or_a_column_of_labels_is_not_taken_for_part_of_the_matrix(tmp_path, top):
    values = np.column_stack([np.arange(4), np.random.default_rng(0).random((4, 3))])
    np.savetxt(tmp_path / "phi.csv", values, delimiter=",", header=top, comments="")
    with pytest.raises(qt.InputError, match="do not fit"):
        initial(tmp_path / "phi.csv", (4, 4))
