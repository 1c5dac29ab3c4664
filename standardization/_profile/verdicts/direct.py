"""Directly standardized rates: against a reference, in pairs, and ranked."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tmle
from standardization._parameters import Direct
from standardization._profile.guards import TINY
from standardization._profile.verdicts import case_mix, positivity
from standardization._profile.verdicts.peers import Peers
from standardization._profile.verdicts.statuses import Status, Statuses
from standardization._profile.verdicts.table import wald
from standardization._types import Floats, Integers

_RULES = case_mix.RULES | dict.fromkeys(["risk", "H", "ratio"], "rows")


@dataclass(frozen=True)
class DirectMeasures:
    """`groups` codes each provider's group, and `patients` counts its patients."""

    parameter: Direct
    fit: tmle.Fit
    peers: Peers
    groups: Integers
    patients: Floats
    is_textbook: bool

    def test(self, reference: Any, is_calibrated: bool) -> tuple[tmle.SaddlepointTest, Statuses]:
        calibration = self._calibration
        test, statuses = (
            (calibration.parameters, {}) if is_calibrated else wald(self.fit, calibration)
        )
        # A group's median is taken over its providers that have positivity, or over all of them if
        # none has.
        lacks = pd.Series(self.lacks_positivity)
        among = (~lacks | lacks.groupby(self.groups).transform("all")).to_numpy()
        if reference != "median":
            test = test.against(float(reference))
        elif is_calibrated:
            test = test.against_median(self.groups, among)
        else:
            counted = pd.Series(test.estimates).where(among)
            test = test.against(counted.groupby(self.groups).transform("median").to_numpy())
        return test, self._statuses | statuses

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """The crude rate, and the diagnostics of positivity."""
        rows = self._calibration.gathered
        mean = self.peers.mean
        used = self.fit.weights > 0
        least = positivity.reach(self.peers.providers[used], rows["ratio"][used], len(self.groups))
        sums = self.fit.gather(partial(positivity.sums, self.parameter, least), positivity.RULES)
        weights = self.fit.weights * rows["H"]
        total = self.peers.total
        return {
            "crude": mean(rows["recorded"] * rows["outcome"]) / (mean(rows["recorded"]) + TINY),
            "propensity_min": sums["least"],
            "propensity_max": sums["most"],
            "share_bounded": sums["bounded"] / len(used),
            "effective_n": total(weights) ** 2 / total(weights**2),
            "share_unreached": positivity.share_unreached(
                sums["beyond"] / len(used), self.patients
            ),
        }

    @property
    def lacks_positivity(self) -> Any:
        return self.columns["share_unreached"] > positivity.MOST_UNREACHED

    def pairs(self, baseline: Hashable, level: float, index: pd.Index) -> pd.DataFrame:
        """Return each rate in the baseline's group minus the baseline's, with Wald's limits."""
        table = (self.fit - self.fit[baseline]).table(level, inference="wald").set_axis(index)
        place = index.tolist().index(baseline)
        added = self._added_variances
        errors = np.sqrt(table["std_error"] ** 2 + added + added[place])
        margins = self._student.isf((1 - level) / 2) * errors
        table = table.assign(std_error=errors, ci_low=table["estimate"] - margins)
        table["ci_high"] = table["estimate"] + margins
        table["p_value"] = 2 * self._student.sf(np.abs(table["estimate"] / errors))
        low, high = self._calibration.parameters.possible
        if not self.is_textbook:
            limits = ["ci_low", "ci_high"]
            table[limits] = table[limits].clip(low - high, high - low)
        peers = np.flatnonzero(self.groups == self.groups[place])
        return pd.DataFrame(table.iloc[peers[peers != place]])

    def ranks(self, level: float, index: pd.Index) -> pd.DataFrame:
        """Count the peers significantly below and above each provider, with Bonferroni's bound."""
        ranked = np.isfinite(self._added_variances)
        rates = np.asarray(self.fit.value)
        covariance = self.fit.covariance().to_numpy()
        variances = self._wald_variances + self._added_variances
        rows = []
        for own in np.flatnonzero(ranked):
            peers = ranked & (self.groups == self.groups[own])
            quantile = self._student.isf((1 - level) / 2 / max(peers.sum() - 1, 1))
            of_gaps = variances[own] + variances[peers] - 2 * covariance[own, peers]
            gaps = rates[peers] - rates[own]
            margins = quantile * np.sqrt(np.maximum(of_gaps, 0))
            below, above = np.sum(gaps < -margins), np.sum(gaps > margins)
            rows.append((1 + np.sum(gaps < 0), 1 + below, peers.sum() - above))
        table = pd.DataFrame(rows, index[ranked], ["rank", "rank_low", "rank_high"])
        return table.reindex(index).astype("Int64")

    @cached_property
    def _calibration(self) -> tmle.Calibration:
        return self.fit.calibration(partial(_block_terms, self.parameter), _RULES)

    @cached_property
    def _student(self) -> Any:
        """Student's t on the design's degrees of freedom: normal, without clusters or strata."""
        return stats.t(self._calibration.parameters.degrees_of_freedom)

    @cached_property
    def _statuses(self) -> Statuses:
        test = self._calibration.parameters
        terms = self._calibration.gathered
        alone = np.bincount(self.groups)[self.groups] == 1
        deviations = test.estimates - np.asarray(test.null)
        deviations[alone | self.lacks_positivity] = np.nan
        cautions = case_mix.cautions(self.peers, terms, test, deviations, terms["risk"])
        return {
            Status.ALONE_IN_GROUP: alone,
            Status.NO_POSITIVITY: self.lacks_positivity,
        } | cautions

    @cached_property
    def _wald_variances(self) -> Floats:
        return np.asarray(self.fit.table(inference="wald")["std_error"] ** 2)

    @cached_property
    def _added_variances(self) -> Floats:
        """What the calibrated test adds to Wald's variance; NaN where there can be no verdict."""
        test = self._calibration.parameters
        recorded = self._calibration.gathered["recorded"]
        calibrated = np.maximum(test.std_errors(test.null), test.std_errors())
        added = 0.0 if self.is_textbook else calibrated**2 - self._wald_variances
        has_verdict = ~self.lacks_positivity & (self.peers.mean(recorded) > 0)
        return np.where(has_verdict, np.maximum(added, 0), np.nan)


def _block_terms(parameter: Direct, block: tmle.Block) -> dict[str, Floats]:
    """Add each patient's prediction at an average provider, and H and r at their own provider.

    H is the clever covariate, and r is the relative propensity that `positivity` defines.
    """

    def own(values: Floats) -> Floats:
        return block.own(values, parameter.provider)[:, 0]

    propensity = block["provider"]
    ones = np.ones((len(block.rows), 1))
    return case_mix.block_terms(parameter, block) | {
        "risk": own(parameter.average(block, block.initial("outcome"))),
        "H": own(parameter.tilted(block, ones, propensity)) / own(propensity),
        "ratio": own(block.raw("provider")) / own(positivity.typical(parameter, block)),
    }
