"""Why a candidate fails. A cause is offered only where it reproduces the miss."""

from ..report import LIKELY_CAUSE
from .case import Case
from .integration import interpolated_inputs, too_few_steps
from .other_optimum import another_optimum
from .other_problem import interior_point, samples_only
from .saving import shifted_rows, too_few_digits


def likely_causes(case: Case, passes_at: float | None) -> list[str]:
    # Each of these accounts for the controls and for the states.
    causes = [too_few_digits(case, passes_at) or shifted_rows(case) or interpolated_inputs(case)]
    if not causes[0]:
        causes = [samples_only(case) or interior_point(case)]
        if case.drift or not causes[0]:
            causes.append(too_few_steps(case))
    causes.append(another_optimum(case))
    return [f"{LIKELY_CAUSE}{cause}" for cause in causes if cause]
