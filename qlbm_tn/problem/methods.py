"""The registry of methods. Settings are checked against it, and plans and saved results look their method up in it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qlbm_tn.problem.scheme import EVERY_FEATURE, EVERY_LATTICE, MATERIALS, Feature

# No method gains much on a run of so few seconds, and planning a leap alone may take as long.
BRIEF = 1.0


@dataclass(frozen=True)
class Method:
    """A way to solve a problem.

    Attributes:
        name: what ``method=`` calls it.
        features: those that it supports. A plan refuses any other by name.
        prepare: the function from the run's ``Inputs`` to its ``Route``. It may be given as "module:function", and is
            then imported only when the method is planned.
        resumable: whether it can go on from a checkpoint of its own.
        float32: whether a GPU may take its steps in float32.
        result_type: the name of the class that its results have.
        least_seconds: a function like ``prepare``, which gives a low estimate of the time without loading anything.
            With one, "auto" may choose the method. It raises ``NotApplicableError`` where "auto" should not.
        noun: what a message calls a run of it.
        single_steps: whether it visits every step, so that its time is in proportion to them.
        even_pace: whether every step takes the same time, so that its estimate can be relied on.
    """

    name: str
    features: frozenset[Feature]
    prepare: str | Callable[[Any], Any]
    resumable: bool = False
    float32: bool = False
    result_type: str = "Result"
    least_seconds: str | Callable[[Any], float] | None = None
    noun: str = ""
    single_steps: bool = True
    even_pace: bool = False

    def __str__(self) -> str:
        return self.noun or f'method "{self.name}"'


_MARCH = EVERY_FEATURE - MATERIALS - {Feature.STEADY_STATE, Feature.PARTIAL_OUTFLOW}
_LEAP = EVERY_FEATURE - {Feature.OBSTACLE, Feature.VARYING_D2Q9, Feature.PARTIAL_OUTFLOW}
_DILATED = EVERY_LATTICE | {Feature.BOUNDARY, Feature.OTHER_FACE, Feature.DECAY}


def _automatic(name: str, features: frozenset[Feature], noun: str, **traits: Any) -> Method:
    """One that "auto" may take and can resume. Its module has the functions ``prepare`` and ``offer``."""
    module = f"qlbm_tn.methods.{name}"
    return Method(name, features, f"{module}:prepare", True, least_seconds=f"{module}:offer", noun=noun, **traits)


_BUILT_IN = (
    _automatic("march", _MARCH, "a march", float32=True),
    _automatic("leap", _LEAP, "a leap", single_steps=False),
    Method("dilated", _DILATED, "qlbm_tn.methods.dilated:prepare", float32=True, result_type="DilatedResult"),
    Method("linear-system", EVERY_LATTICE, "qlbm_tn.methods.linear:prepare", result_type="LinearSystemResult"),
    _automatic("dense", EVERY_FEATURE, "a dense run", even_pace=True),
)
METHODS = {method.name: method for method in _BUILT_IN}


def named(wanted: Callable[[Method], bool]) -> str:
    """The names of some methods, for a message."""
    *others, last = (f'"{name}"' for name, method in METHODS.items() if wanted(method))
    return f"{', '.join(others)} and {last}" if others else last
