"""A result in a few readable lines."""

import math
from collections.abc import Iterator
from typing import Any

from qlbm_tn.problem.description import grid_rows


def _method_rows(details: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for turn in details.get("handovers", ()):
        yield "handed over", f"from {turn['from']} to {turn['to']} at step {turn['step']}"
    if "weighted_growth" in details:
        yield "weighted growth", f"errors grow by a factor of about {details['weighted_growth']:.3g} at most"
    for move in details.get("device_moves", ()):
        yield f"moved to {move['to']}", f"at step {move['step']}: {move['reason']}"
    if "qubits" in details:
        followed = "the whole state" if "state_error_bound" in details else "the flagged branch alone, rescaled"
        yield "dilated state", f"{details['qubits']} qubits, alpha {details['alpha']:.7g}; followed {followed}"
    if "degree" in details:
        yield "amplification", f"degree {details['degree']:,}, applied by {details['amplification']}"
    if "residual" in details:
        yield "linear system", f"residual {details['residual']:.3g} after {details['sweeps']} sweeps"
        yield "final-time copy", f"probability {details['final_copy_probability']:.6g}"


def _accuracy_rows(result: Any) -> Iterator[tuple[str, str]]:
    """The bound that epsilon holds says so. That of the input is left out where it only served another."""
    settings, relative = result.settings, result.relative_error_bound
    held = result.held_bound
    over = ", OVER BUDGET" * (held > settings.epsilon)
    standing = f" ({'certified' if result.certified else 'an estimate'}{over}; epsilon {settings.epsilon:g})"
    yield from ((name, str(quantity)) for name, quantity in result.quantities.items())
    if settings.relative_to == "quantities":
        yield "quantities", f"each is within {held:.3g} of its value{standing}"
    size = f"{relative:.3g} of the field" if relative < math.inf else "none"
    yield "relative error bound", size + standing * (settings.relative_to == "result")
    if settings.relative_to == "input":
        yield "error bound", f"{result.error_bound:.3g} of the norm {result.reference_norm:.6g}{standing}"
    if result.grid_error is not None:
        yield "grid error", f"about {result.grid_error:.2g} of the field (an estimate, from coarser grids)"
    yield from (("not certified", reason) for reason in result.estimates)


def result_rows(result: Any) -> list[tuple[str, str]]:
    problem, log10 = result.problem, result.log10_success_probability
    rows = [
        *grid_rows(problem, result.steps),
        ("method", f"{result.method} on {result.device}, {result.seconds:.2f} s"),
        ("because", result.reason),
        ("largest bond", f"{result.max_bond or 'none'}"),
        ("success probability", f"{result.success_probability:.6g}" if log10 > -300 else f"10^{log10:.1f}"),
        *_method_rows(result.details),
        ("mass", f"{result.mass:.10g}"),
        ("growth", f"{result.tight_gamma:.7g} (the paper's Gamma {result.gamma:.7g}, rho_h {result.rho_h:.10g})"),
    ]
    hidden = ("success probability", "growth") if problem.steady_state else ()
    return [*_accuracy_rows(result), *(row for row in rows if row[0] not in hidden)]
