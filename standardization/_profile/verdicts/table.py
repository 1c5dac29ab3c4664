"""From the engine's test to the table: interval, p-value, flag and funnel limits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tmle
from standardization._profile.verdicts.choice import PublishedRule, widened
from standardization._profile.verdicts.statuses import WITHOUT_INTERVAL, Status, Statuses
from standardization._types import Floats, Overdispersion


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
    test, statuses = wald_test(values, errors)
    if estimates.has_interval:
        test = replace(test, degrees_of_freedom=calibration.parameters.degrees_of_freedom)
    return test, statuses


def wald_test(values: Floats, errors: Floats) -> tuple[tmle.SaddlepointTest, Statuses]:
    unknown = ~np.isfinite(errors)
    # With no events the standard error is zero, apart from numerical error left by targeting.
    zero = errors <= 1e-6 * np.median(errors[~unknown]) if not unknown.all() else ~unknown
    test = tmle.SaddlepointTest.wald(values, np.where(unknown | zero, 1.0, errors))
    return test, {Status.NO_INTERVAL: unknown, Status.ZERO_ERROR: zero}


def verdicts(
    test: tmle.SaddlepointTest,
    statuses: Statuses,
    sizes: pd.Series,
    *,
    level: float,
    fdr: bool,
    overdispersion: Overdispersion,
    shrinkage: bool,
    alarm_level: float | None,
    published: PublishedRule | None = None,
) -> pd.DataFrame:
    """Return a row for each provider. One rule gives its p-value, flag, interval and limits.

    That rule is `test`, unless a `published` one takes its place.
    """
    check_level(level)
    if alarm_level is not None and not level < alarm_level < 1:
        raise ValueError(
            f"alarm_level={alarm_level} must lie between level={level} and 1, such as 0.998."
        )
    if test.null is None and (fdr or overdispersion or shrinkage or alarm_level):
        raise ValueError(
            "This measure has no reference to be tested against. Use 'ratio' or 'difference'."
        )
    statuses = statuses | (published.statuses if published else {})
    # The first status that applies is shown, so the cautions go last.
    reasons = sorted(statuses, key=Status.is_caution)
    status = np.select([np.asarray(statuses[reason]) for reason in reasons], reasons, Status.OK)
    judged = np.isin(status, [Status.OK, *filter(Status.is_caution, reasons)]) & (
        test.null is not None
    )

    def if_judged(values: Floats) -> Floats:
        return np.where(judged, values, np.nan)

    def flags(alpha: float) -> pd.Series:
        directions = np.where(rule.z > 0, "higher", "lower")
        texts = np.where(p_values < alpha, directions, "as expected")
        return pd.Series(texts, sizes.index).where(judged)

    def cut_off(level: float) -> float:
        """Return the p-value below which a provider is flagged, by Benjamini and Hochberg if asked.

        The intervals use it too, so that they agree with the flags.
        """
        if "q_value" not in optional:
            return 1 - level
        discoveries = int(np.sum(optional["q_value"] <= 1 - level))
        return (1 - level) * max(discoveries, 1) / int(judged.sum())

    rule = published.among(judged) if published else widened(test, overdispersion, judged)
    if not np.isfinite(rule.z[judged]).all():
        raise ArithmeticError("The calibrated test has no solution here. Try inference='wald'.")
    p_values = if_judged(rule.p_values)
    optional = {}
    if fdr and judged.any():
        optional["q_value"] = stats.false_discovery_control(p_values[judged])
    if shrinkage:
        optional |= _shrunken(test, judged, level)

    alpha = cut_off(level)
    low, high = rule.limits(1 - alpha)
    columns: dict[str, Any] = {
        "n": sizes,
        "estimate": test.estimates,
        "std_error": test.std_errors(),
        "ci_low": low,
        "ci_high": high,
        "p_value": p_values,
        "flag": flags(alpha),
        "status": status,
    }
    if test.null is not None:
        columns |= {"reference": test.null, "null_error": if_judged(test.std_errors(test.null))}
        columns["limit_low"], columns["limit_high"] = map(if_judged, rule.control_limits(1 - alpha))
    if alarm_level is not None:
        columns["alarm"] = flags(cut_off(alarm_level))
    table = pd.DataFrame(columns, sizes.index)
    for name, values in optional.items():
        table[name] = np.nan
        table.loc[judged, name] = values
    for reason, marked in statuses.items():
        if Status.reason_of(reason) in WITHOUT_INTERVAL:
            table.loc[marked, ["std_error", "ci_low", "ci_high"]] = np.nan
    table.loc[status == Status.ZERO_ERROR, "std_error"] = 0.0
    return table


def _shrunken(test: tmle.SaddlepointTest, judged: Any, level: float) -> dict[str, Floats]:
    names = "shrunken", "reliability", "shrunken_low", "shrunken_high"
    if not judged.any():
        return dict.fromkeys(names, np.empty(0))
    columns = *test.shrunken(judged), *test.shrunken_limits(judged, level)
    return dict(zip(names, columns, strict=True))
