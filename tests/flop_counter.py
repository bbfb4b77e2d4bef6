"""Counts the floating-point operations of a leap's products and factorisations, on the double and on the host.

    python tests/flop_counter.py CASE.json

NumPy's ``@`` cannot be replaced, so the package is imported with each one rewritten as a call. That needs a process of
its own. Work that is linear in the size of an array is counted on neither side.
"""

import ast
import builtins
import collections
import importlib.machinery
import json
import math
import sys
import traceback

import numpy as np
import scipy.linalg
import scipy.sparse

FACTORISATIONS = "qr svd eigh eig eigvals eigvalsh solve inv cholesky lstsq schur lu_factor solve_triangular cho_solve"
flops, places, depth = collections.Counter(), collections.Counter(), [0]


def counted(function, cost):
    def call(*arguments, **keywords):
        depth[0] += 1
        try:
            found = function(*arguments, **keywords)
        finally:
            depth[0] -= 1
        if not depth[0]:
            double = sys.modules["cupy_double"]
            held = double.state.busy or any(isinstance(one, double.ndarray) for one in arguments)
            flops["device" if held else "host"] += (count := cost(found, *arguments))
            callers = (f"{frame.f_code.co_filename}:{line}" for frame, line in traceback.walk_stack(sys._getframe()))
            places[next((place for place in callers if "methods" in place), "elsewhere")] += count * (not held)
        return found

    return call


def of_product(found, left, right, *_):
    if not (hasattr(left, "shape") and hasattr(right, "shape")):  # chains multiply their own cores
        return 0
    if scipy.sparse.issparse(left) or scipy.sparse.issparse(right):
        return 2 * max(
            left.nnz * math.prod(right.shape[1:]) if scipy.sparse.issparse(left) else right.nnz * len(left), 1
        )
    return 2 * math.prod(np.shape(found) if np.isscalar(found) else found.shape) * left.shape[-1]


def of_tensordot(found, left, right, *_):
    return 2 * math.sqrt(np.size(found) * np.size(left) * np.size(right))


def of_einsum(_, text, *operands):
    if not isinstance(text, str) or len(operands) < 2:
        return 0
    named = zip(text.split("->")[0].replace("...", "").split(","), operands, strict=True)
    return 2 * math.prod(
        {name: size for legs, one in named for name, size in zip(legs, one.shape, strict=False)}.values()
    )


def of_factorisation(_, matrix, *others):
    matrix = matrix[0] if isinstance(matrix, tuple) else matrix
    sides = sum(np.size(one) for one in others if isinstance(one, np.ndarray))
    return (4 * np.size(matrix) + 2 * sides) * min(np.shape(matrix)[-2:])


class Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        return ast.copy_location(ast.Call(ast.Name("counted_product", ast.Load()), [node.left, node.right], []), node)


def start():
    loader, plain = importlib.machinery.SourceFileLoader, importlib.machinery.SourceFileLoader.get_code

    def get_code(self, name):
        if not name.startswith("qlbm_tn"):
            return plain(self, name)
        return compile(ast.fix_missing_locations(Rewriter().visit(ast.parse(self.get_source(name)))), self.path, "exec")

    product = counted(lambda left, right: left @ right, of_product)
    builtins.counted_product = lambda left, right: product(left, right) if hasattr(left, "shape") else left @ right
    loader.get_code = get_code
    for name, cost in {"matmul": of_product, "dot": of_product, "tensordot": of_tensordot, "einsum": of_einsum}.items():
        setattr(np, name, counted(getattr(np, name), cost))
    for module in (np.linalg, scipy.linalg):
        for name in filter(lambda name, module=module: hasattr(module, name), FACTORISATIONS.split()):
            setattr(module, name, counted(getattr(module, name), of_factorisation))


if __name__ == "__main__":
    import cupy_double

    start()
    sys.modules["cupy"] = cupy_double.module()
    import qlbm_tn as qt

    result = qt.simulate(qt.Problem.from_file(sys.argv[1]), method="leap", device="cuda:1")
    print(json.dumps({**flops, "ran_on": result.device, "most_on_the_host": places.most_common(12)}))
