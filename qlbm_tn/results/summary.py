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


def result_rows(result: Any) -> list[tuple[str, str]]:
    problem, epsilon = result.problem, result.settings.epsilon
    standing = "certified" if result.certified else "an estimate"
    of_result, relative = result.settings.relative_to == "result", result.relative_error_bound
    if (relative if of_result else result.error_bound) > epsilon:
        standing += ", OVER BUDGET"
    standing = f" ({standing}; epsilon {epsilon:g})"
    log10 = result.log10_success_probability
    rows = [
        *grid_rows(problem, result.steps),
        ("method", f"{result.method} on {result.device}, {result.seconds:.2f} s"),
        ("because", result.reason),
        ("largest bond", f"{result.max_bond or 'none'}"),
        (
            "error bound",
            f"{result.error_bound:.3g} of the norm {result.reference_norm:.6g}" + standing * (not of_result),
        ),
        (
            "relative error bound",
            (f"{relative:.3g} of the field" if relative < math.inf else "none") + standing * of_result,
        ),
        *(("not certified", reason) for reason in result.estimates),
        ("success probability", f"{result.success_probability:.6g}" if log10 > -300 else f"10^{log10:.1f}"),
        *_method_rows(result.details),
        ("mass", f"{result.mass:.10g}"),
        ("growth", f"{result.tight_gamma:.7g} (the paper's Gamma {result.gamma:.7g}, rho_h {result.rho_h:.10g})"),
    ]
    return [row for row in rows if not (problem.steady_state and row[0] in ("success probability", "growth"))]
