"""The table of what a case would cost on a quantum computer, with the basis of every figure."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from qlbm_tn.planning.choice import duration
from qlbm_tn.results.quantities import Quantity

BASES = {
    "exact": "counted from the circuit, or proved",
    "synthesis": "a rotation is taken to need three T gates for each bit of its precision",
    "simulated": "rests on a run, which finds the final norm and the quantity",
    "bound": "a proved bound on the costly side",
    "asymptotic": "from the paper's theorem, with its unknown constant set to 1",
}
_MARKS = {"exact": "", "synthesis": "t", "simulated": "s", "bound": "b", "asymptotic": "a"}
_FIRST_ROWS = ("qubits", "work_qubits", "ancillas", "stated_ancillas", "alpha", "stated_alpha")


class Figure(NamedTuple):
    """One number of ``Resources``.

    Attributes:
        value: the number, or its logarithm in a row whose name begins with ``log10_``.
        basis: what it rests on: "exact", "synthesis", "simulated", "bound" or "asymptotic".
    """

    value: float
    basis: str = "exact"


def weakest(*figures: Figure) -> str:
    """The basis of a figure that follows from these."""
    return max((figure.basis for figure in figures), key=[*BASES].index)


def power(log10: float) -> str:
    return f"{10**log10:.4g}" if abs(log10) < 300 else f"10^{log10:.4g}"


def _cell(row: str, figure: Figure | None) -> str:
    if figure is None:
        return "-  "
    if row.startswith("log10_"):
        text = power(figure.value)
    else:
        text = f"{figure.value:,}" if isinstance(figure.value, int) and figure.value < 1e10 else f"{figure.value:.7g}"
    return f"{text} {_MARKS[figure.basis]:1}"


@dataclass(frozen=True)
class Resources:
    """What the paper's algorithms would cost on a quantum computer. ``print`` gives the table.

    Attributes:
        columns: a ``Figure`` at ``columns[algorithm][row]``.
        encodings: the factors and the ancillas of the paper's block encodings, as built and as stated.
        notes: why a column or a row is missing, or may mislead.
        quantity: the one whose reading the totals include, if any, as a classical run found it.
        method: the method of that run.
        seconds: how long that run took.
    """

    columns: dict[str, dict[str, Figure]]
    encodings: dict[str, dict[str, float]]
    notes: tuple[str, ...]
    quantity: Quantity | None = None
    method: str | None = None
    seconds: float | None = None

    def __str__(self) -> str:
        present = [row for rows in self.columns.values() for row in rows]
        lines = [f"{'':24}" + "".join(f"{name:>14}  " for name in self.columns)]
        for row in dict.fromkeys([*(row for row in _FIRST_ROWS if row in present), *present]):
            cells = "".join(f"{_cell(row, rows.get(row)):>16}" for rows in self.columns.values())
            lines.append(f"{row.removeprefix('log10_').replace('_', ' '):24}{cells}")
        used = {figure.basis for rows in self.columns.values() for figure in rows.values()}
        lines += ["", *(f"{mark}: {BASES[basis]}" for basis, mark in _MARKS.items() if mark and basis in used)]
        if self.seconds is not None:
            lines.append(f'On this computer, method "{self.method}" took {duration(self.seconds)} for {self.quantity}.')
        return "\n".join([*lines, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        """Return the whole table as plain values."""
        columns = {name: {row: f._asdict() for row, f in rows.items()} for name, rows in self.columns.items()}
        found = {"columns": columns, "encodings": self.encodings, "notes": list(self.notes), "bases": BASES}
        if self.quantity is None:
            return found
        run = {"value": self.quantity.value, "bound": self.quantity.bound, "method": self.method}
        return found | {"classical": run | {"seconds": self.seconds}}
