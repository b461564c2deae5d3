"""The stage that allows for hyper-parameters which were fitted on the left-out rows."""

from ...families.base import Correctable, Correction, Output, inflated, under
from ...kriging.variant import Variant
from ..calibrator import Goal


def corrected_residuals(output: Output, model: Variant, goal: Goal) -> Correction:
    """The residuals of `output` under `model`, corrected as far as its family can."""
    chosen = under(output, model)
    if not (isinstance(output, Correctable) and isinstance(chosen, Correctable)):
        return uncorrected(chosen)
    if model.is_fitted or model.values:
        return chosen.corrected(goal.seed, goal.workers)
    # A rescaled model keeps the fitted one's parameters, and it is those that saw the rows.
    fitted = output.corrected(goal.seed, goal.workers)
    return fitted._replace(residuals=inflated(chosen.left_out(), output.left_out(), fitted.residuals, 1.0))


def uncorrected(output: Output) -> Correction:
    """The plain left-out residuals, with nothing to report."""
    return Correction(output.left_out(), None, "", None)
