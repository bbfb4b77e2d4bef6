"""The rule at each face of the grid."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from qlbm_tn.problem.values import Finite, read, read_choice, read_table, refusal

_WORDS = ("periodic", "wall", "outflow")


class Face(NamedTuple):
    rule: str  # periodic, wall, outflow or value
    value: float = 0.0

    @property
    def reflects(self) -> bool:
        return self.rule in ("wall", "value")

    @property
    def given(self) -> Any:
        return {"value": self.value} if self.rule == "value" else self.rule


Boundary: TypeAlias = tuple[tuple[Face, Face], ...]  # the low and the high face of each axis


def read_boundary(table: Any, dimensions: int) -> Boundary:
    names = tuple("xyz"[:dimensions])
    rules = read_table("boundary", {} if table is None else table, names)
    return tuple(_axis(f"boundary.{name}", rules.get(name, "periodic")) for name in names)


def _axis(key: str, rule: Any) -> tuple[Face, Face]:
    if not isinstance(rule, list | tuple):
        return _face(key, rule), _face(key, rule)
    if len(rule) != 2:
        raise refusal(key, rule, "expected one rule, or two: [low face, high face].")
    low, high = (_face(f"{key}[{side}]", rule[side]) for side in (0, 1))
    if (low.rule == "periodic") != (high.rule == "periodic"):
        raise refusal(key, rule, "a periodic face needs a periodic face opposite it.")
    return low, high


def _face(key: str, rule: Any) -> Face:
    if isinstance(rule, Mapping):
        value = read_table(key, rule, ["value"], ["value"])["value"]
        return Face("value", read(f"{key}.value", value, Finite, "a finite number"))
    if not isinstance(rule, str):
        raise refusal(key, rule, 'expected "periodic", "wall", "outflow" or { value = 1.0 }.')
    return Face(read_choice(key, rule, _WORDS))
