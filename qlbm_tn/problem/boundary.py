"""The rule at each face of the grid, as data that the MPOs, the dense kernels and the growth bounds all read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from qlbm_tn.support.values import Finite, read, read_choice, read_table, refusal


@dataclass(frozen=True)
class FaceRule:
    """What a node at a face receives in a direction j that points into the grid.

    Unless the face ``wraps`` round to the opposite one, that is

        reflected * (its own population opposite to j) + copied * (its own population j) + injected * w_j * value

    with the populations taken after collision. If the rule is ``balanced``, the reflected part is also multiplied by
    a_j over the a of the opposite direction, so that an equilibrium passes the face unchanged. A rule that injects is
    written ``{ name = value }`` in a case, and any other as its name.
    """

    name: str
    wraps: bool = False
    reflected: float = 0.0
    copied: float = 0.0
    injected: float = 0.0
    balanced: bool = False

    def __post_init__(self) -> None:
        # The growth bounds need each population to come from one other, and no face to amplify it.
        if self.wraps + bool(self.copied) + self.local > 1 or max(abs(self.reflected), abs(self.copied)) > 1:
            raise ValueError(f"the face rule {self.name} must either wrap, copy or reflect, by a factor of at most 1.")
        if self.balanced and (self.injected or not self.reflected):
            raise ValueError(f"the face rule {self.name} must either reflect without injecting, or not be balanced.")

    @property
    def local(self) -> bool:
        """Whether what enters ignores the movement along the face."""
        return bool(self.reflected or self.injected)

    @property
    def rank(self) -> int:
        """Where a diagonal direction crosses two faces, the rule of higher rank decides."""
        return 0 if self.wraps else 4 if self.injected else 2 if self.balanced else 3 if self.reflected else 1


FACE_RULES = {
    rule.name: rule
    for rule in (
        FaceRule("periodic", wraps=True),
        FaceRule("wall", reflected=1.0),
        FaceRule("outflow", copied=1.0),
        FaceRule("open", reflected=1.0, balanced=True),
        FaceRule("zero-gradient", reflected=1.0, balanced=True),
        FaceRule("value", reflected=-1.0, injected=2.0),
    )
}


class Face(NamedTuple):
    rule: str  # a key of FACE_RULES
    value: float = 0.0

    @property
    def law(self) -> FaceRule:
        return FACE_RULES[self.rule]

    @property
    def reflects(self) -> bool:
        return self.law.local

    @property
    def given(self) -> Any:
        return {self.rule: self.value} if self.law.injected else self.rule


Boundary: TypeAlias = tuple[tuple[Face, Face], ...]  # the low and the high face of each axis


def across(faces: Sequence[Face]) -> tuple[float, float, bool]:
    """Where one population crosses all these reflecting faces: the reflected part, the injected amount over w_j, and
    whether the reflection is balanced.
    """
    top = max(face.law.rank for face in faces)
    deciding = [face for face in faces if face.law.rank == top]
    reflected = sum(face.law.reflected for face in deciding) / len(deciding)
    return reflected, sum(face.law.injected * face.value for face in deciding) / len(deciding), deciding[0].law.balanced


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
    if low.law.wraps != high.law.wraps:
        raise refusal(key, rule, "a periodic face needs a periodic face opposite it.")
    return low, high


def _face(key: str, rule: Any) -> Face:
    words = [name for name, law in FACE_RULES.items() if not law.injected]
    valued = [name for name in FACE_RULES if name not in words]
    if isinstance(rule, str):
        return Face(read_choice(key, rule, words))
    if isinstance(rule, Mapping) and len(table := read_table(key, rule, valued)) == 1:
        ((name, value),) = table.items()
        return Face(name, read(f"{key}.{name}", value, Finite, "a finite number"))
    choices = [f'"{word}"' for word in words] + [f"{{ {name} = 1.0 }}" for name in valued]
    raise refusal(key, rule, f"expected {', '.join(choices[:-1])} or {choices[-1]}.")
