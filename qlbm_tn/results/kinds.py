"""The classes that a result may have, by the name under which a method is registered with one."""

from qlbm_tn.results.dilated import DilatedResult
from qlbm_tn.results.linear import LinearSystemResult
from qlbm_tn.results.result import Result

RESULT_TYPES: dict[str, type[Result]] = {kind.__name__: kind for kind in (Result, DilatedResult, LinearSystemResult)}
