"""The rule at each face of the grid, as data that the MPOs, the dense kernels and the growth bounds all read."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, TypeAlias

import msgspec

from qlbm_tn.errors import InputError
from qlbm_tn.expression.parser import parse
from qlbm_tn.problem.sources import Formula
from qlbm_tn.support.values import Finite, is_number, read, read_choice, read_table, refusal

_Rate = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


@dataclass(frozen=True)
class FaceRule:
    """What a node at a face receives in a direction j that points into the grid.

    Unless the face ``wraps`` round to the opposite one, that is

        reflected * (its own population opposite to j) + copied * (its own population j) + injected * w_j * value

    with the populations taken after collision. If the rule is ``balanced``, the reflected part is also multiplied by
    a_j over the a of the opposite direction, so that an equilibrium passes the face unchanged. A rule that injects is
    written ``{ name = value }`` in a case, and any other as its name.

    A rule that ``conducts`` prescribes what enters. Its numbers follow from the lattice and from ``conductance``, the
    transfer coefficient over c_s^2.
    """

    name: str
    wraps: bool = False
    reflected: float = 0.0
    copied: float = 0.0
    injected: float = 0.0
    balanced: bool = False
    conducts: bool = False
    conductance: float = 0.0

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
        if self.conducts or self.injected:
            return 4 if self.conducts else 5
        return 0 if self.wraps else 2 if self.balanced else 3 if self.reflected else 1

    @property
    def absorbed(self) -> float:
        """1 - reflected - copied, with all its digits."""
        return 2 * self.conductance / (1 + self.conductance) if self.conducts else 1 - self.reflected - self.copied


FACE_RULES = {
    rule.name: rule
    for rule in (
        FaceRule("periodic", wraps=True),
        FaceRule("wall", reflected=1.0),
        FaceRule("outflow", copied=1.0),
        FaceRule("open", reflected=1.0, balanced=True),
        FaceRule("zero-gradient", reflected=1.0, balanced=True),
        FaceRule("value", reflected=-1.0, injected=2.0),
        FaceRule("flux", reflected=1.0, injected=2.0, conducts=True),
        FaceRule("transfer", reflected=1.0, injected=2.0, conducts=True),
    )
}


@functools.lru_cache(maxsize=64)
def _conducting(rule: FaceRule, transfer: float | None, sound_speed_squared: float) -> FaceRule:
    if transfer is None:
        return dataclasses.replace(rule, injected=rule.injected / sound_speed_squared)
    beta = transfer / sound_speed_squared
    reflected, injected = (1 - beta) / (1 + beta), rule.injected * beta / (1 + beta)
    return dataclasses.replace(rule, reflected=reflected, injected=injected, conductance=beta)


class Face(NamedTuple):
    """A ``profile`` takes the place of ``value``. It has the length 1 on the face's own axis, and may have time."""

    rule: str  # a key of FACE_RULES
    value: float = 0.0
    profile: Formula | None = None
    transfer: float | None = None
    sound_speed_squared: float = 1 / 3

    @property
    def law(self) -> FaceRule:
        rule = FACE_RULES[self.rule]
        return _conducting(rule, self.transfer, self.sound_speed_squared) if rule.conducts else rule

    @property
    def reflects(self) -> bool:
        return self.law.local

    @property
    def injects(self) -> bool:
        return bool(self.law.injected and (self.value or self.profile))

    @property
    def given(self) -> Any:
        value = self.profile.given if self.profile else self.value
        if self.transfer is not None:
            return {"transfer": self.transfer, "value": value}
        return {self.rule: value} if self.law.injected else self.rule


Boundary: TypeAlias = tuple[tuple[Face, Face], ...]  # the low and the high face of each axis


def across(faces: Sequence[Face]) -> tuple[float, list[float], bool]:
    """Where one population crosses all these reflecting faces: the reflected part, what each injects over w_j and its
    value, and whether the reflection is balanced. Fixed values are averaged, and faces that conduct add up.
    """
    top = max(face.law.rank for face in faces)
    laws = [face.law if face.law.rank == top else None for face in faces]
    deciding = [law for law in laws if law]
    if deciding[0].conducts:
        beta = sum(law.conductance for law in deciding)
        shares = [law.injected * ((1 + law.conductance) / (1 + beta)) if law else 0.0 for law in laws]
        return (1 - beta) / (1 + beta), shares, False
    reflected = sum(law.reflected for law in deciding) / len(deciding)
    return reflected, [law.injected / len(deciding) if law else 0.0 for law in laws], deciding[0].balanced


def face_shape(shape: Sequence[int], axis: int) -> tuple[int, ...]:
    return tuple(1 if other == axis else length for other, length in enumerate(shape))


def face_rules(table: Any, dimensions: int) -> list[list[tuple[str, str, dict[str, Any]]]]:
    """For each axis and side: its key, the name of its rule, and that rule's numbers as they were written."""
    names = tuple("xyz"[:dimensions])
    rules, found = read_table("boundary", {} if table is None else table, names), []
    for name in names:
        key, rule = f"boundary.{name}", rules.get(name, "periodic")
        if not isinstance(rule, list | tuple):
            found.append([_rule(key, rule)] * 2)
            continue
        if len(rule) != 2:
            raise refusal(key, rule, "expected one rule, or two: [low face, high face].")
        found.append([_rule(f"{key}[{side}]", rule[side]) for side in (0, 1)])
        if len({FACE_RULES[own].wraps for _, own, _ in found[-1]}) > 1:
            raise refusal(key, rule, "a periodic face needs a periodic face opposite it.")
    return found


def _rule(key: str, rule: Any) -> tuple[str, str, dict[str, Any]]:
    words = [name for name, law in FACE_RULES.items() if not law.injected]
    valued = [name for name in FACE_RULES if name not in words]
    if isinstance(rule, str):
        return key, read_choice(key, rule, words), {}
    table = dict(read_table(key, rule, valued)) if isinstance(rule, Mapping) else {}
    if table.keys() == {"transfer"}:
        raise InputError(f'{key} has a "transfer" and no "value". Give the value outside, such as value = 0.')
    if len(table) == 1 or table.keys() == {"transfer", "value"}:
        return key, "transfer" if "transfer" in table else next(iter(table)), table
    choices = [f'"{word}"' for word in words] + [f"{{ {name} = 1.0 }}" for name in valued if name != "transfer"]
    raise refusal(key, rule, f"expected {', '.join(choices)} or {{ transfer = 0.1, value = 1.0 }}.")


def read_transfer(key: str, value: Any) -> float:
    return read(f"{key}.transfer", value, _Rate, "a number, 0 or more")


def read_boundary(table: Any, shape: tuple[int, ...], steps: int, sound_speed_squared: float) -> Boundary:
    def face(axis: int, side: int, key: str, rule: str, numbers: dict[str, Any]) -> Face:
        if not numbers:
            return Face(rule)
        transfer = read_transfer(key, numbers["transfer"]) if rule == "transfer" else None
        name = "value" if rule == "transfer" else rule
        key, value = f"{key}.{name}", numbers[name]
        if not isinstance(value, str) or is_number(value):
            number = read(key, value, Finite, "a finite number or an expression")
            return Face(rule, number, None, transfer, sound_speed_squared)
        tree = parse(key, value, shape, timed=True).fixed(axis, side * (shape[axis] - 1))
        own = face_shape(shape, axis) + (steps + 1,) * (len(shape) in tree.axes)
        return Face(rule, 0.0, Formula(key, own, value, tree), transfer, sound_speed_squared)

    pairs = enumerate(face_rules(table, len(shape)))
    return tuple((face(axis, 0, *low), face(axis, 1, *high)) for axis, (low, high) in pairs)
