"""The sites of the dilated state.

    x coarse ... x fine -- block -- ancillas -- counter, low bit first -- y fine ... y coarse

A lone ancilla shares the block's site, as its leading bit. The counter sits in the middle, because anywhere else the
bonds of a whole axis would have to carry the time.
"""

import numpy as np

from qlbm_tn.backends.linalg import triangle
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.wiring import Wiring
from qlbm_tn.support.floats import Array, split_scale
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS


class DilatedSites:
    """The order of the sites of a dilated state: x, the block with the ancillas, the counter, and y."""

    def __init__(self, grid: Grid, ancillas: int, counter_qubits: int) -> None:
        ancilla = tuple(range(grid.qubits, grid.qubits + ancillas))
        counter = tuple(range(grid.qubits + ancillas, grid.qubits + ancillas + counter_qubits))
        middle = [(*ancilla, *grid.block)] if ancillas == 1 else [grid.block, *((qubit,) for qubit in ancilla)]
        middle += [(qubit,) for qubit in reversed(counter)]
        layout = Layout(grid.problem.shape)
        self.wiring = Wiring(
            [site for bit in layout.sites for site in (middle if bit is None else [(grid.axes[bit[0]][-1 - bit[1]],)])]
        )
        self._centre, self._stop = layout.centre, layout.centre + len(middle)
        self._counter_qubits = counter_qubits
        self._order = (*counter, *ancilla, *range(grid.qubits))

    def embed(self, blocks: MPS) -> MPS:
        """Put the ancillas and the counter, at |0>, beside a state.

        Args:
            blocks: a state in the grid's layout.

        Returns:
            The dilated state.
        """
        centre = self._centre
        padded = blocks.map_site(centre, np.eye(self.wiring.sizes[centre], blocks.sizes[centre]))
        idle = np.einsum("ab,s->asb", np.eye(padded.bonds[centre + 1]), [1.0, 0.0])
        cores = [*padded.cores[: centre + 1], *[idle] * (self._stop - centre - 1), *padded.cores[centre + 1 :]]
        return MPS(cores, padded.exponent)

    def flagged(self, state: MPS, blocks: int) -> MPS:
        """Take the branch with the ancillas and the counter at |0>.

        Args:
            state: a dilated state.
            blocks: how many of its blocks to keep.

        Returns:
            That branch, in the grid's layout.
        """
        centre = state.cores[self._centre][:, :blocks]
        for core in state.cores[self._centre + 1 : self._stop]:
            centre = centre @ core[:, 0]
        return MPS([*state.cores[: self._centre], centre, *state.cores[self._stop :]], state.exponent)

    def counter_distribution(self, state: MPS) -> Array:
        """Weigh the values of the counter.

        Args:
            state: a dilated state.

        Returns:
            The squared norm of the branch of each value.
        """
        canonical = state.to_host().right_orthonormal()
        first = self._stop - self._counter_qubits
        rest: Array = np.ones((1, 1))
        for core in canonical.cores[:first]:
            rest = triangle(np.tensordot(rest, core, 1).reshape(-1, core.shape[2]))

        def weights(rest: Array, site: int) -> Array:
            if site == self._stop:
                return np.array([np.sum(rest**2)])
            return np.stack([weights(rest @ canonical.cores[site][:, bit], site + 1) for bit in (0, 1)], 1).ravel()

        rest, exponent = split_scale(rest)
        return np.ldexp(weights(rest, first), 2 * (exponent + canonical.exponent))

    def statevector(self, state: MPS) -> Array:
        """Expand a dilated state.

        Args:
            state: that state.

        Returns:
            Its vector, with the counter as the most significant digit, and then the ancillas, the block and the nodes.
        """
        qubits = [qubit for site in self.wiring.sites for qubit in site]
        require_memory(32 * 2 ** len(qubits), f"a statevector of {len(qubits)} qubits", "Read the MPS instead.")
        return state.to_numpy().reshape([2] * len(qubits)).transpose([qubits.index(k) for k in self._order]).ravel()
