"""Every device: the design that needs it, one that does not, and how to turn it off."""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy import sparse

from standardization import IndirectProfile, _parameters
from standardization._profile.inputs import specification
from standardization._profile.results.base import Profile
from standardization._profile.review.screen import (
    adjustment,
    anomalies,
    judging,
    reading,
    repeats,
    values,
)
from standardization._profile.review.screen.outcomes import Outcomes, Slopes
from standardization._profile.review.screen.panel import Panel
from standardization._profile.rules import empirical
from standardization._profile.scorecard import correlation
from standardization._profile.separately import adding, pooling
from standardization._profile.verdicts import positivity, power
from tmle import _engine
from tmle._corrections import few_events, noise, unseen
from tmle._corrections.balancing import boosting, fitting
from tmle._corrections.balancing.fitting import Balancer, Basis
from tmle._corrections.between import change, moments, variation
from tmle._corrections.calibrated import (
    against_expected,
    events,
    few_references,
    means,
    measurements,
    rows,
    sums,
    variance,
)
from tmle._corrections.calibrated.adding import Mixture
from tmle._corrections.calibrated.against_expected import AgainstExpected
from tmle._corrections.calibrated.contrasts import Contrast
from tmle._corrections.calibrated.few_references import FewReferences
from tmle._corrections.calibrated.saddlepoint import Tilts
from tmle._corrections.calibrated.scales import Linear
from tmle._corrections.calibrated.test import SaddlepointTest
from tmle._corrections.scarce_cases import ForScarceCases
from tmle._corrections.trials import prediction, slopes
from tmle._corrections.trials import variance as trial_variance
from tmle._estimands import dose_windows
from tmle._holding import held_correction
from tmle._inference import linearization
from tmle._learning import split
from tmle._learning.safeguards import Safeguards


class Device(NamedTuple):
    """Each of `changes` is (owner, name, replacement)."""

    name: str
    needed: str
    not_needed: str
    changes: tuple

    @contextmanager
    def turned_off(self):
        with ExitStack() as stack:
            for each in self.changes:
                stack.enter_context(patch.object(*each))
            yield


def device(name, needed, not_needed, *changes):
    return Device(name, needed, not_needed, changes)


def returning(value):
    return lambda *_, **__: value


def filled(value):
    """Return a function that gives an array of `value`, as long as its first argument."""
    return lambda first, *_: np.full(len(first), value)


def with_every_padding(mixture, parts, rows, distribution=Mixture.distribution):
    return distribution(mixture, [replace(part, padding=0.0) for part in parts], rows)


def no_slopes(*_):
    return 0.0, False


def textbook_s(method):
    return ForScarceCases, method, getattr(Safeguards, method)


def with_no_doubt(*arguments, of_term=unseen._of_term):
    return of_term(*arguments)._replace(doubt=0)


def own_variances(noise, term, units):
    return noise._fitted([term])


def without_levels(basis, predictors, columns=Basis.__call__):
    return columns(replace(basis, has_codes=False), predictors)


def no_column(balancer, feature, weights):
    return sparse.csr_array((len(feature), 0))


def by_difference(rows, centres, untilted):
    return Linear(centres - rows.mean(rows.predictions) + untilted)


def unshrunk(deviations, variances):
    return moments.Shrunk(deviations, np.ones(len(deviations)))


def known_medians(*arguments, medians=moments.medians):
    found, added = medians(*arguments)
    return found, 0 * added


def normal_variation(test, tau2, part, varying=SaddlepointTest._varying):
    return varying(test, tau2, 0.0)


def no_effects(trial, sizes):
    return np.full(trial.blocks.max() + 1, False)


def plain_influence(solution, trial):
    return solution.influence(np.arange(solution.study.sample.size))


def never_narrowed(counts, estimates, *_, **__):
    return np.full(len(estimates), -np.inf), np.full(len(estimates), np.inf)


# fmt: off
DEVICES = {
    "Learning the weights": [
        device("bounding the propensity", "thin, linear", "good overlap",
               (_engine, "_BOUND", 0)),
        device("log loss for a propensity's ensemble", "thin, with trees", "good overlap, ensemble",
               (split, "metalearner_for", returning("nnls"))),
        device("the mean joins the learners", "25 idle covariates", "good overlap",
               textbook_s("learners_for")),
        device("a mark for each common dose", "half the doses are 0", "no dose is 0",
               textbook_s("predictors_for")),
        device("shrinking the hazard of censoring", "censoring, idle covariates",
               "censoring, one covariate", textbook_s("shrinkage")),
    ],
    "Undersmoothing": [
        device("an effect for each level", "codes, few rows", "plain",
               (Basis, "__call__", without_levels)),
        device("curves in the balancing scores", "tertiary", "codes",
               (fitting, "knots_of", returning(np.zeros(1)))),
        device("trees in the providers' risks", "extremes", "codes",
               (fitting, "likely_risks", lambda residuals, *_: residuals.fitted)),
        device("scores for rare levels", "rare codes", "codes",
               (fitting, "rare_level_scores", returning([]))),
        device("holding the treatment fixed", "referral centre", "tertiary",
               (Balancer, "_surprise", no_column)),
        device("boosting past the best fit", "films", "plain",
               (Balancer, "_trees", returning([]))),
        device("extrapolating the boosting", "films", "plain",
               (boosting, "extrapolation", returning(0.0))),
        device("the search for products", "products", "no products",
               (Balancer, "_products", returning([]))),
        device("the rule for the share", "plain", "codes",
               (fitting, "worthwhile_share", returning(1.0))),
    ],
    "The unseen variance": [
        device("the unseen variance", "thin, hidden bend", "good overlap",
               (linearization, "unseen_errors", returning(None))),
        device("the same, for direct means", "direct own slopes", "direct common events",
               (means, "unseen_ratios", returning(0.0))),
        device("the same, for a baseline", "baseline unlike today", "large baseline",
               (AgainstExpected, "_thinness", 1.0)),
        device("the regression's departure from a line", "thin, prognosis", "thin, linear",
               (unseen, "_bending", returning(returning(0)))),
        device("subtracting one standard error", "fair overlap", "thin, hidden bend",
               (unseen, "_of_term", with_no_doubt)),
        device("people who are hardly ever followed", "seldom followed", "censoring, one covariate",
               (unseen, "_of_censored", returning(0.0))),
        device("a variance that follows the mean", "thin, noise unreached", "thin, noise reached",
               (noise, "_MOST_STEPS", 1)),
        device("the other arm's variance function", "thin, noise unreached", "good overlap",
               (noise.Noise, "_borrowed", own_variances)),
        device("an event's variance of Q (1 − Q)", "thin, events unreached", "good overlap, events",
               (noise.Noise, "_is_of_events", False)),
        device("borrowing a small arm's variance", "an arm of four", "good overlap",
               (noise, "_BORROWED_UNITS", 0)),
        device("no direct verdict without positivity", "no overlap", "median of many",
               (positivity, "MOST_UNREACHED", 1)),
    ],
    "Few events": [
        device("exact limits for a risk", "a risk of 4%", "a risk of 30%",
               (few_events, "effective_size", filled(np.nan))),
        device("simulated limits where an arm has no events", "a ratio of rare risks",
               "a ratio of common risks",
               (few_events, "find_limits", lambda solution, *_: [None] * len(solution.values))),
    ],
    "The calibrated test of events": [
        device("the calibrated test, in place of Wald's", "rare events", "common events",
               (Profile, "_is_calibrated", returning(False))),
        device("the mid-p term", "rare events", "common events",
               (events, "MID_P_BLUR", 1e-4)),
        device("keeping risks off 0 and 1", "overconfident risks", "common events",
               (rows, "LEAST_RISK", 0)),
        device("solving a limit a second time", "far above average", "common events",
               (Tilts, "_again", lambda tilts, tilt, limit, z: limit)),
        device("the other providers' residuals", "three providers", "common events",
               (AgainstExpected, "_others", 0.0)),
        device("inflation for clusters", "repeated stays", "independent stays",
               (rows.Rows, "design_effects", lambda rows, _: np.ones(len(rows.counts)))),
        device("inflation for censoring", "censored patients", "few censored",
               (_parameters.ProviderParameter, "inflation", returning(None))),
        device("keeping an observed risk possible", "few patients, censored", "few censored",
               (IndirectProfile, "_kept_possible", lambda profile, risks: risks)),
        device("overdispersed counts", "recurrent events", "Poisson counts",
               (rows, "dispersions", filled(1.0))),
        device("the noise of undersmoothing", "many codes", "common events",
               (against_expected, "noise_of_correction", returning(0.0))),
        device("a floor under the expected total", "tiny providers", "rare events",
               (against_expected, "MOST_FALL", 1e12)),
        device("no limit at 0 after an event", "few events", "common events",
               (against_expected.Counts, "limits", never_narrowed)),
        device("the exact test of a plain count", "small counts", "large counts",
               (against_expected, "plain_counts", returning(None))),
    ],
    "The calibrated test of measurements": [
        device("borrowing everyone's residuals", "long tail", "normal outcome",
               (measurements, "BORROWED", 1e-9)),
        device("asking for clear evidence that providers differ", "long tail", "noisy and skewed",
               (measurements, "DOUBT", 0)),
        device("shrinking the effect that is taken out", "long tail", "large effects",
               (measurements, "probable", lambda effects, variances: effects)),
        device("taking the effect out at all", "large effects", "normal outcome",
               (measurements, "probable", filled(0.0))),
        device("Bessel's correction", "noisy providers", "normal outcome",
               (measurements, "bessel", filled(1.0))),
        device("unequal variances", "noisy and skewed", "normal outcome",
               (measurements, "distinctness", lambda terms, levels, counts, _: 0 * counts)),
        device("no less variance than a provider's own", "skewed with effects", "normal outcome",
               (measurements, "shortfall", filled(0.0))),
        device("the variance function", "variance follows mean", "normal outcome",
               (variance, "MOST_BANDS", 1)),
        device("a floor under that function", "mostly zero", "variance follows mean",
               (variance, "LEAST_STD_DEV", 1e-4)),
        device("Fieller's limits", "uncertain expected", "ratio of 1",
               (Contrast, "ratio_of_measurements", lambda self, *_: self._ratio)),
    ],
    "The calibrated test of direct rates": [
        device("starting from a provider's own risks", "direct large effects",
               "direct common events", (means, "_starting_risks", lambda average, own: average)),
        device("keeping the odds ratio", "direct small providers", "direct common events",
               (means, "shift_scale", by_difference)),
        device("the top-up for poor predictions", "direct poor predictions", "direct common events",
               (means, "_excess_of_residuals", returning(0.0))),
        device("shrinking before the median is taken", "median of rare rates", "median of many",
               (moments, "shrink", unshrunk)),
        device("the median's own error", "median of few", "median of many",
               (moments, "medians", known_medians)),
    ],
    "Other references": [
        device("a reference with few events", "small baseline", "large baseline",
               (AgainstExpected, "_few", None)),
        device("pooling the two risks", "small baseline", "large baseline",
               (FewReferences, "_at_pooled_risks", lambda few, rows, differences: rows)),
        device("the top-ups for a noisy baseline", "small baseline", "large baseline",
               (few_references, "top_up", filled(0.0))),
        device("bounding the chance of being in the baseline", "one odd baseline patient",
               "baseline far from today", (_parameters, "LEAST_OVERLAP", 0)),
        device("overdispersion as a factor", "varying ratios", "equal ratios",
               (SaddlepointTest, "_varying", normal_variation)),
        device("allowing for regression to the mean", "no change", "real change",
               (change, "_adjusted_p_values", returning(0.0))),
        device("imputing habitual blanks", "habitual blanks", "telling blanks",
               (specification, "impute_habitual_blanks", lambda kind, *_: (kind.data, {}))),
        device("a held model's level", "held, rare events", "held, few codes",
               (held_correction, "brentq", returning(0.0))),
        device("a held model's dispersion", "held, many codes", "held, few codes",
               (held_correction, "_dispersion", returning(1.0))),
    ],
    "Rules and scorecards": [
        device("a component for outliers", "five outliers", "no outlier",
               (variation, "OUTLYING_SHARES", (0.0,))),
        device("the empirical null's groups", "large beside tiny", "equal sizes",
               (empirical, "cuts", returning(np.zeros(0, int)))),
        device("the empirical null's least scale", "tiny and equal", "equal sizes",
               (empirical, "LEAST_SCALE", 0.0)),
        device("power between whole counts", "one event expected", "30 events expected",
               (power, "_between_counts", lambda limits, sizes, side: limits)),
        device("power net of a provider's own share", "fitted among 4", "30 events expected",
               (power, "_own_shares", returning(0.0))),
        device("a provider's own correlation", "a third are more correlated",
               "small, equally correlated", (correlation, "HALF_WEIGHT_AT", np.inf)),
        device("borrowing the others' correlation", "small, equally correlated",
               "large, equally correlated", (correlation, "HALF_WEIGHT_AT", 1e-9)),
    ],
    "The screen of the data": [
        device("adjusting a gap for the other covariates", "honest blanks", "up-coded and worse",
               (adjustment, "MOST_ADJUSTED_FOR", 0)),
        device("the spread of gaps between providers", "honest, sicker by degrees",
               "up-coded and worse", (Panel, "spread", returning(0.0))),
        device("sharing the false alarms among signals", "honest, unequal care",
               "every covariate a little", (anomalies, "threshold_for", returning(2.5))),
        device("passing over harmless gaps", "harmless ward", "every covariate a little",
               (anomalies, "MATERIAL", 0), (values, "MATERIAL", 0)),
        device("asking for evidence where there is no flag", "honest centre", "up-coded and worse",
               (judging, "EVIDENCE_LEVEL", np.inf)),
        device("the evidence of slopes", "deaths blank and worse", "honest centre",
               (Slopes, "against_others", no_slopes)),
        device("the evidence of other signs", "up-coded and worse", "honest centre",
               (Outcomes, "lack_of_signs", returning(0.0))),
        device("screening the covariates together", "every covariate a little",
               "honest, unequal care", (reading, "_together", returning(None))),
        device("looking for altered copies", "altered copies", "honest, unequal care",
               (repeats, "MOST_EXACT", np.inf)),
    ],
    "Models for each group": [
        device("pooling small groups", "tiny groups", "12 groups",
               (pooling, "FEWEST_PATIENTS", 0), (pooling, "FEWEST_EVENTS", 1)),
        device("one mid-p correction for all the groups", "12 groups", "two large groups",
               (Mixture, "distribution", with_every_padding)),
        device("patients in several groups", "frail patients in several groups",
               "unrelated stays in several groups", (sums, "covariances", returning(0.0))),
        device("a measurement's variance over the groups", "groups, unequal variances",
               "groups, equal variances", (sums, "top_up", returning(0.0))),
        device("a trend over the groups", "groups, noisy age", "12 groups",
               (adding, "_follows_trend", returning(np.False_))),
    ],
    "Randomized trials": [
        device("a trial's outcome model", "40 people, 10 idle covariates", "400 people",
               (_engine, "adjust", returning(False))),
        device("the learners' share", "400 people, a bend", "40 people, 10 idle covariates",
               (prediction, "_learners_shares", filled(0.0))),
        device("slopes for each arm", "40 people, three to one", "40 people at four sites",
               (slopes, "_MODIFICATIONS", {0.0: 1.0})),
        device("adjusting less with few units", "12 idle clusters", "12 clusters",
               (slopes, "_FREEDOM_FOR_HALF_ODDS", 0)),
        device("an effect for each block", "40 people at four sites", "40 people at idle sites",
               (prediction, "_has_effect", no_effects)),
        device("the variance under blocks", "20 paired clusters", "40 people at idle sites",
               (trial_variance, "_cells", returning(None))),
        device("errors for few units", "40 people, three to one", "400 people",
               (trial_variance, "_for_few_units", plain_influence)),
        device("Satterthwaite's degrees of freedom", "40 people, three to one", "400 people",
               (linearization, "trial_freedom", returning(np.inf))),
    ],
    "The curve of a dose": [
        device("a parabola, in place of the window's mean", "a curve's peak", "a straight curve",
               (dose_windows, "_local_quadratic", filled(1.0))),
        device("using a common dose alone", "a jump after dose 0", "a straight curve",
               (dose_windows, "_ENOUGH_EXACT", np.inf)),
    ],
}
# fmt: on
EVERY_DEVICE = [each for group in DEVICES.values() for each in group]
