"""From the engine's test to the table: interval, p-value, flag and funnel limits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tmle
from standardization._profile.verdicts.statuses import WITHOUT_INTERVAL, Status, Statuses
from standardization._types import Floats


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")


def wald(
    estimates: tmle.Estimate, calibration: tmle.Calibration
) -> tuple[tmle.SaddlepointTest, Statuses]:
    """Return Wald's test, and mark the providers whose standard error is unknown or zero.

    With clusters or strata its quantiles are Student's. `calibration` supplies only the design's
    degrees of freedom.
    """
    values, errors = estimates.table(inference="wald")[["estimate", "std_error"]].to_numpy().T
    unknown = ~np.isfinite(errors)
    # With no events the standard error is zero, apart from numerical error left by targeting.
    zero = errors <= 1e-6 * np.median(errors[~unknown]) if not unknown.all() else ~unknown
    test = tmle.SaddlepointTest.wald(values, np.where(unknown | zero, 1.0, errors))
    if estimates.has_interval:
        test = replace(test, degrees_of_freedom=calibration.parameters.degrees_of_freedom)
    return test, {Status.NO_INTERVAL: unknown, Status.ZERO_ERROR: zero}


def verdicts(
    test: tmle.SaddlepointTest,
    statuses: Statuses,
    sizes: pd.Series,
    *,
    level: float,
    fdr: bool,
    overdispersion: bool,
    shrinkage: bool,
) -> pd.DataFrame:
    """Return a row for each provider. One test gives its p-value, flag, interval and limits."""
    check_level(level)
    if test.null is None and (fdr or overdispersion or shrinkage):
        raise ValueError(
            "This measure has no reference to be tested against. Use 'ratio' or 'difference'."
        )
    # The first status that applies is shown, so the cautions go last.
    reasons = sorted(statuses, key=Status.is_caution)
    status = np.select([np.asarray(statuses[reason]) for reason in reasons], reasons, Status.OK)
    judged = np.isin(status, [Status.OK, *filter(Status.is_caution, reasons)]) & (
        test.null is not None
    )

    def if_judged(values: Floats) -> Floats:
        return np.where(judged, values, np.nan)

    widened = test.overdispersed(judged) if overdispersion and judged.any() else test
    if not np.isfinite(widened.z[judged]).all():
        raise ArithmeticError("The calibrated test has no solution here. Try inference='wald'.")
    p_values = if_judged(widened.p_values)
    alpha = 1 - level
    optional = {}
    # The intervals use Benjamini and Hochberg's cut-off too, so that they agree with the flags.
    if fdr and judged.any():
        optional["q_value"] = q_values = stats.false_discovery_control(p_values[judged])
        alpha *= max(np.sum(q_values <= alpha), 1) / len(q_values)
    if shrinkage:
        optional["shrunken"], optional["reliability"] = test.shrunken(judged)
        optional |= dict.fromkeys(["shrunken_low", "shrunken_high"], np.empty(0))
    if shrinkage and judged.any():
        ends = test.shrunken_limits(judged, level)
        optional["shrunken_low"], optional["shrunken_high"] = ends
        optional["shrunken"] = np.clip(optional["shrunken"], *ends)

    low, high = widened.limits(1 - alpha)
    flags = np.where(p_values < alpha, np.where(widened.z > 0, "higher", "lower"), "as expected")
    columns: dict[str, Any] = {
        "n": sizes,
        "estimate": test.estimates,
        "std_error": test.std_errors(),
        "ci_low": low,
        "ci_high": high,
        "p_value": p_values,
        "flag": pd.Series(flags, sizes.index).where(judged),
        "status": status,
    }
    if test.null is not None:
        columns |= {"reference": test.null, "null_error": if_judged(test.std_errors(test.null))}
        columns["limit_low"], columns["limit_high"] = map(
            if_judged, widened.control_limits(1 - alpha)
        )
    table = pd.DataFrame(columns, sizes.index)
    for name, values in optional.items():
        table[name] = np.nan
        table.loc[judged, name] = values
    for reason, marked in statuses.items():
        if Status.reason_of(reason) in WITHOUT_INTERVAL:
            table.loc[marked, ["std_error", "ci_low", "ci_high"]] = np.nan
    table.loc[status == Status.ZERO_ERROR, "std_error"] = 0.0
    return table
