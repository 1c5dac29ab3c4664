"""What the anomalies mean for the verdicts of one table.

An anomaly that could account for a flag gives a caution. An honest referral centre has a gap in its
covariates too. So only if the outcomes or the other covariates do not bear that gap out does a
status speak of recording, or a provider without a flag get a caution.
"""

from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.review.screen import signals
from standardization._profile.review.screen.anomalies import Screened
from standardization._profile.verdicts.statuses import Status, naming
from standardization._types import Floats

# An anomaly could change a verdict if its effect covers this fraction of the distance from the
# confidence limit to the reference. It is below 1 because the effect is only roughly known, and its
# exact value is a judgement.
ACCOUNTS_FOR = 0.5
# A provider's leading anomaly is tested at this level, and its kth at this level over k². Chance
# also flags 2.5% of honest providers on the side that their gap could account for, and the two
# together are to stay below 5%.
EVIDENCE_LEVEL = 0.01

NOT_CHECKED = "not checked"
USUAL = "usual"
UNUSUAL = "unusual"
DECISIVE = "could change the verdict"
CAUTION = "caution"

_STATUSES = {
    signals.LOST: Status.LOST_OUTCOMES,
    signals.ENDINGS: Status.OTHER_ENDINGS,
    signals.REPEATS: Status.REPEATS,
    signals.VOLUME: Status.VOLUME,
}
_OF_COVARIATES = (signals.VALUES, signals.BLANKS, signals.DEPTH)


def with_cautions(screened: Screened, table: pd.DataFrame, expected: Floats | None) -> pd.DataFrame:
    """Put the cautions in a table's `status`. For a table of ratios, give the `expected` means."""
    if screened.anomalies.empty:
        return table
    judged = _judged(screened.anomalies, table, expected)
    cautions = judged[judged["result"] == CAUTION].to_dict("records")
    # An unusual case mix is the innocent explanation, so it is given only if there is no other.
    cautions.sort(key=lambda anomaly: _reason(anomaly) == Status.UNUSUAL_MIX)
    leading = {anomaly["provider"]: anomaly for anomaly in reversed(cautions)}
    statuses = table["status"].to_numpy(object, copy=True)
    for anomaly in leading.values():
        status = statuses[anomaly["provider"]]
        # A caution that names a covariate is already as specific as this one.
        if status == Status.reason_of(status) or anomaly["check"] == signals.REPEATS:
            reason = _reason(anomaly)
            # The evidence against the records rests on the outcome model, which may be at fault.
            if status == Status.MISFIT and reason == Status.MASKED:
                reason = status
            cause = anomaly["cause"]
            statuses[anomaly["provider"]] = reason if pd.isna(cause) else naming(reason, cause)
    return table.assign(status=pd.Series(statuses, table.index, table["status"].dtype))


def _reason(anomaly: dict[Any, Any]) -> str:
    if anomaly["check"] in _STATUSES:
        return _STATUSES[anomaly["check"]]
    if not anomaly["is_flagged"]:
        return Status.FEW_PEERS if anomaly["is_alone"] else Status.MASKED
    if anomaly["check"] == signals.VALUES and not anomaly["has_evidence"]:
        return Status.UNUSUAL_MIX
    return Status.RECORDING


def by_check(screened: Screened, table: pd.DataFrame, expected: Floats | None) -> pd.DataFrame:
    """Return a row for each provider and check, with its leading anomaly."""
    judged = _judged(screened.anomalies, table, expected)
    keys = ["provider", "check"]
    leading = judged.drop_duplicates(keys).set_index(keys)
    further = judged.drop_duplicates([*keys, "covariate"])
    further = further[further.duplicated(keys) & (further["covariate"] != "")]
    leading["also"] = further.groupby(keys)["covariate"].agg(tuple)
    leading["direction"] = np.where(leading["here"] > leading["usual"], "higher", "lower")
    leading.loc[leading["scale"] == signals.SCORE, ["here", "usual"]] = np.nan

    columns = ["result", "cause", "direction", "scale", "here", "usual", "without", "also"]
    found = leading[columns].reindex(
        pd.MultiIndex.from_product([range(len(table)), signals.CHECKS])
    )
    is_checked = screened.checked[list(signals.CHECKS)].to_numpy()[: len(table)].ravel()
    otherwise = np.where(is_checked, USUAL, NOT_CHECKED)
    found["result"] = np.where(found["result"].isna(), otherwise, found["result"])
    codes: Any = np.divmod(np.arange(len(found)), len(signals.CHECKS))
    levels: Any = [table.index, pd.Index(signals.CHECKS)]
    return found.set_axis(pd.MultiIndex(levels, codes, names=[table.index.name, "check"]))


def withheld(found: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Hide what a suppressed `table` would not show.

    A share times the provider's size is a count, and other counts follow from it by subtraction. So
    no provider's `here` or `usual` is shown. Nor is `without`, if it rests on such a count alone.
    """
    checks = found.index.get_level_values("check")
    without = found["without"].where(checks.isin(_OF_COVARIATES))
    found = found.assign(here=np.nan, usual=np.nan, without=without)
    is_hidden = np.repeat((table["status"] == Status.SUPPRESSED).to_numpy(), len(signals.CHECKS))
    found = found.mask(pd.Series(is_hidden, found.index), axis=0)
    return found.assign(result=found["result"].mask(is_hidden, Status.SUPPRESSED))


def _judged(anomalies: pd.DataFrame, table: pd.DataFrame, expected: Floats | None) -> pd.DataFrame:
    """Give each anomaly its `result` and the estimate `without` it, and put the gravest first."""
    found = anomalies[anomalies["provider"] < len(table)].reset_index(drop=True)
    rows = table.iloc[found["provider"]].reset_index(drop=True)
    scales = 1.0 if expected is None else expected[found["provider"]]
    is_higher = rows["flag"].isin(["higher"])
    is_lower = rows["flag"].isin(["lower"])
    has_verdict = rows["flag"].notna()
    is_flagged = is_higher | is_lower

    # The verdict changes when the nearer limit crosses the reference.
    to_rise = (rows["reference"] - rows["ci_high"].where(is_lower, rows["ci_low"])) * scales
    to_fall = (rows["ci_low"].where(is_higher, rows["ci_high"]) - rows["reference"]) * scales
    could_rise = has_verdict & ~is_higher & (found["lowers"] > ACCOUNTS_FOR * to_rise.abs())
    could_fall = has_verdict & ~is_lower & (found["raises"] > ACCOUNTS_FOR * to_fall.abs())
    is_decisive = could_rise | could_fall
    is_either = found["lowers"] == found["raises"]
    tends_to_rise = (found["lowers"] > found["raises"]) | (is_either & ~is_higher)
    rises = could_rise | (~could_fall & tends_to_rise)
    shifts = found["lowers"].where(rises, -found["raises"])

    priority = shifts.abs() * found["preference"]
    places = priority.groupby([found["provider"], found["check"]]).rank("first", ascending=False)
    has_evidence = found["p_value"] < EVIDENCE_LEVEL / places**2
    has_evidence |= found["is_alone"]
    # A provider that truly discharges sooner has more such endings, so a flag alone is not enough.
    has_grounds = has_evidence | (is_flagged & (found["check"] != signals.ENDINGS))
    is_caution = has_verdict & (found["is_grave"] | (is_decisive & has_grounds))
    topics = [found["provider"], rises, _topics(found.assign(rises=rises, priority=priority))]
    is_decisive = is_decisive.groupby(topics).transform("any")
    is_caution = is_caution.groupby(topics).transform("any")

    without = rows["estimate"] + shifts / scales
    if expected is not None:
        # A covariate moves the expected mean, which is the ratio's denominator.
        moved = (scales - shifts).where(scales > shifts)
        is_covariate = found["check"].isin(_OF_COVARIATES)
        without = without.mask(is_covariate, rows["estimate"] * scales / moved)
    found = found.assign(
        result=np.select([is_caution, is_decisive], [CAUTION, DECISIVE], UNUSUAL),
        without=without.where(
            has_verdict & ~found["check"].isin([signals.REPEATS, signals.VOLUME])
        ),
        is_flagged=is_flagged,
        has_evidence=has_evidence.groupby(topics).transform("any"),
    )
    return found.iloc[np.lexsort((-priority, ~is_decisive, ~found["is_grave"], ~is_caution))]


def _topics(found: pd.DataFrame) -> pd.Series:
    """Count the covariates together as a view of the leading one, which a reader can look up."""
    ordered = found[found["check"].isin(_OF_COVARIATES)].sort_values("priority", kind="stable")
    leading = ordered.groupby(["provider", "rises"])["topic"].transform("last")
    return found["topic"].mask(found["is_together"], leading)
