"""Gates run by plain NumPy and by quimb, and the paper's matrices written out. None of it uses the package's MPOs."""

import numpy as np
import scipy.linalg

import reference

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def one_qubit(gate):
    if gate.name in "xzh":
        return {"x": X, "z": Z, "h": (X + Z) / np.sqrt(2)}[gate.name]
    generator = {"ry": Z @ X / -2, "rz": -0.5j * Z, "p": np.diag([0, 1j])}[gate.name]
    return scipy.linalg.expm(gate.angle * generator)


def elementary(operations):
    return [gate for operation in operations for gate in operation.elementary()]


def run(operations, order, vectors):
    """Apply gates to the columns of ``vectors``, whose index has the qubits of ``order``, most significant first."""
    gates = [(gate, one_qubit(gate)) for gate in elementary(operations)]
    state = vectors.reshape(*[2] * len(order), -1).astype(np.result_type(vectors, *{m.dtype for _, m in gates}))
    for gate, matrix in gates:
        index = [slice(None)] * len(order)
        for qubit, value in gate.controls:
            index[order.index(qubit)] = slice(value, value + 1)
        part = np.moveaxis(state[tuple(index)], order.index(gate.target), 0)
        part[...] = np.tensordot(matrix, part, 1)
    return state.reshape(vectors.shape)


def unitary(encoding):
    order = [*encoding.ancilla, *encoding.system]
    return run(encoding.gates, order, np.eye(2 ** len(order)))


def contracted_block(encoding):
    """The block with the ancillas at |0>, as one network of quimb's that cotengra orders."""
    import quimb.tensor as qtn

    turns = dict.fromkeys((*encoding.system, *encoding.ancilla), 0)
    tensors = [qtn.Tensor(np.eye(2), (f"in{k}", f"q{k}_0")) for k in encoding.system]
    tensors += [qtn.Tensor(np.eye(2)[0], (f"q{k}_0",)) for k in encoding.ancilla]
    gates, live = elementary(encoding.gates), set(encoding.ancilla)
    last = {qubit: index for index, gate in enumerate(gates) for qubit in gate.touched}
    groups = [[]]
    for gate in gates:  # runs of gates on a few qubits become one tensor
        if len({qubit for one in [*groups[-1], gate] for qubit in one.touched}) > 7:
            groups.append([])
        groups[-1].append(gate)
    for group in filter(None, groups):
        qubits = sorted({qubit for gate in group for qubit in gate.touched})
        legs = [f"q{k}_{turns[k] + 1}" for k in qubits] + [f"q{k}_{turns[k]}" for k in qubits]
        tensors.append(qtn.Tensor(run(group, qubits, np.eye(2 ** len(qubits))).reshape([2] * len(legs)), legs))
        turns |= {k: turns[k] + 1 for k in qubits}
    assert live <= set(last)
    tensors += [qtn.Tensor(np.eye(2)[0], (f"q{k}_{turns[k]}",)) for k in live]
    legs = [f"q{k}_{turns[k]}" for k in encoding.system] + [f"in{k}" for k in encoding.system]
    block = qtn.TensorNetwork(tensors).contract(all, output_inds=legs, optimize="greedy")
    return block.data.reshape(2**encoding.qubits, -1)


def paper_matrices(shape, velocity, tau):
    a, nodes = reference.coefficients(shape, velocity), int(np.prod(shape))
    count, omega = len(a), 1 - 1 / tau
    blocks, same = 2 * (count - 1), np.eye(nodes)
    axes = tuple(range(len(shape)))
    shifts = [np.roll(same.reshape(*shape, -1), move, axes).reshape(nodes, -1) for move in reference.MOVES[len(shape)]]
    ket_bra = [[np.outer(row, column) for column in np.eye(blocks)] for row in np.eye(blocks)]

    def diagonal(parts):
        return scipy.linalg.block_diag(*parts, *[0 * same] * (blocks - len(parts)))

    found = {"E": np.diag(np.eye(blocks // 2)[0]), "L": np.diag(np.arange(blocks) < count) * 1.0}
    found["D"] = np.outer(np.eye(blocks // 2)[0], np.ones(blocks // 2))
    for i in range(count):
        found |= {f"E_{i}{count}": ket_bra[i][count], f"A_{i}": np.diag(a[i].ravel()), f"P_{i}": shifts[i]}
    found["A_e^(1)"], found["P_e"] = diagonal([same] * count), diagonal(shifts)
    found["A_e^(2)"] = sum(np.kron(ket_bra[i][count], found[f"A_{i}"]) for i in range(count))
    found["A_e"] = omega * found["A_e^(1)"] + found["A_e^(2)"] / tau
    found["E_I"] = np.kron(sum(ket_bra[0][:count]), same)
    found["M_e"] = (np.eye(blocks * nodes) + np.kron(sum(ket_bra[count][:count]), same)) @ found["P_e"] @ found["A_e"]
    found["W"] = diagonal([*(np.diag(np.sqrt(omega / part.ravel())) for part in a), np.sqrt(1 - omega) * same])
    found["W^-1"] = np.linalg.pinv(found["W"])
    found["B-hat"] = found["W"] @ found["M_e"] @ found["W^-1"]
    return found


def padded_step(shape, velocity, tau):
    """The step of g, with zero blocks up to a power of two."""
    step, count = reference.step_matrix(shape, velocity, tau), 2 * len(shape) + 1
    return np.pad(step, (0, (2 ** count.bit_length() - count) * int(np.prod(shape))))
