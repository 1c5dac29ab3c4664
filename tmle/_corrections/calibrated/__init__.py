"""A saddlepoint test of a weighted sum of residuals, made for few rows and few events.

Each level of the treatment has one parameter. The error of its estimate is about

    T = Σ c (Y − Q) + R

The sum is over the level's *own* rows, which are those that received it. Y is a row's outcome, Q
its prediction and c its coefficient in the influence function. The remainder R is taken as normal.
K(t) = log E e^(t T) is the cumulant generating function of T, and its argument t is called the
tilt. docs/methods.md describes the method. In this package D is the difference O − E between a
level's observed and expected means, and not an influence function.

    calibration       the tests that a fit offers
    gathering         reads each row's terms from the estimand's `residual_sum`
    rows, variance    each row's outcome, prediction, weight and modelled variance
    means             T for a standardized mean
    against_expected  T for observed − expected, and for their ratio
    contrasts         from the distribution of observed − expected to its tests
    sums, adding      the same over several fits, which share no row
    shared_clusters   the variance that clusters in several of those fits add
    few_references    T for observed − expected, where the reference rows have few events too
    events            K(t) for a sum of events or counts
    measurements      K(t) for a sum of continuous outcomes
    pooling           merges similar rows, so that K(t) is quick to compute
    top_ups           additions to a modelled variance that is too small
    saddlepoint       from K(t) to the test statistic r*, confidence limits and control limits
    scales            the maps between a parameter and T
    exact             exact mid-p limits and tests for a plain count
    test              the result that a user gets
"""
