"""The rule at each face of the grid, as data that the MPOs, the dense kernels and the growth bounds all read."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from qlbm_tn.problem.sources import Source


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


_BUILT_IN = (
    FaceRule("periodic", wraps=True),
    FaceRule("wall", reflected=1.0),
    FaceRule("outflow", copied=1.0),
    FaceRule("open", reflected=1.0, balanced=True),
    FaceRule("zero-gradient", reflected=1.0, balanced=True),
    FaceRule("value", reflected=-1.0, injected=2.0),
    FaceRule("flux", reflected=1.0, injected=2.0, conducts=True),
    FaceRule("transfer", reflected=1.0, injected=2.0, conducts=True),
)
FACE_RULES = {rule.name: rule for rule in _BUILT_IN}


@functools.lru_cache(maxsize=64)
def _conducting(rule: FaceRule, transfer: float | None, sound_speed_squared: float) -> FaceRule:
    if transfer is None:
        return dataclasses.replace(rule, injected=rule.injected / sound_speed_squared)
    beta = transfer / sound_speed_squared
    reflected, injected = (1 - beta) / (1 + beta), rule.injected * beta / (1 + beta)
    return dataclasses.replace(rule, reflected=reflected, injected=injected, conductance=beta)


# The rule of a face whose nodes differ. Its numbers are those of a wall that injects, which bound the true ones.
PATCHED = "patched"
_PATCHED_LAW = FaceRule(PATCHED, reflected=1.0, injected=2.0)


class FacePart(NamedTuple):
    """A plain rule, on the nodes of ``boxes``. Those are the ones in its ``window`` that no earlier part has."""

    face: "Face"
    window: tuple[range, ...]
    boxes: tuple[tuple[range, ...], ...]
    transfer: Source | None = None  # if that varies. Its face then has the least.


class Face(NamedTuple):
    """A ``profile`` takes the place of ``value``. It has the length 1 on the face's own axis, and may have time.

    A face that is ``PATCHED`` has ``parts``. Its ``profile`` is then half of what they inject, over w_j, and
    ``absorbed`` is the part of a population that each node does not send back.
    """

    rule: str  # a key of FACE_RULES, or PATCHED
    value: float = 0.0
    profile: Source | None = None
    transfer: float | None = None
    sound_speed_squared: float = 1 / 3
    parts: tuple[FacePart, ...] = ()
    absorbed: Source | None = None

    @property
    def law(self) -> FaceRule:
        rule = _PATCHED_LAW if self.parts else FACE_RULES[self.rule]
        return _conducting(rule, self.transfer, self.sound_speed_squared) if rule.conducts else rule

    @property
    def laws(self) -> list[FaceRule]:
        """That of each part."""
        return [part.face.law for part in self.parts] or [self.law]

    @property
    def absorbs(self) -> bool:
        """Whether any node of it may."""
        return not self.law.wraps and any([*(law.absorbed for law in self.laws), *(one.transfer for one in self.parts)])

    @property
    def reflects(self) -> bool:
        return self.law.local

    @property
    def injects(self) -> bool:
        return bool(self.law.injected and (self.value or self.profile))

    @property
    def given(self) -> Any:
        if self.parts:
            return functools.reduce(_before, reversed(self.parts), None)
        value = self.profile.given if self.profile else self.value
        if self.transfer is not None:
            return {"transfer": self.transfer, "value": value}
        return {self.rule: value} if self.law.injected else self.rule


def _before(later: Any, part: FacePart) -> Any:
    """The table of a part, given that of the ``later`` ones."""
    own = part.face.given
    own = own | {"transfer": part.transfer.given} if part.transfer else own
    if later is None:
        return own
    ends = {k: [nodes.start - 0.5, nodes.stop - 0.5] for k, nodes in zip("xyz", part.window, strict=False) if nodes}
    return ({"rule": own} if isinstance(own, str) else own) | {"between": ends, "elsewhere": later}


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


def every_face(boundary: Boundary) -> list[Face]:
    return [face for pair in boundary for face in pair]


def face_shape(shape: Sequence[int], axis: int) -> tuple[int, ...]:
    return tuple(1 if other == axis else length for other, length in enumerate(shape))
