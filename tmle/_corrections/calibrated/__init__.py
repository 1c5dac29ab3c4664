"""One test of a weighted sum of residuals, which holds however few the rows or events.

gathering        reads each row's terms from the estimand's `residual_sum`
means            the statistic for a standardized mean
against_expected the statistic for observed − expected, and for their ratio
few_references   the same, where the reference rows have few events too
events           K(t) for a sum of events or counts
measurements     K(t) for a sum of measurements
saddlepoint      from K(t) to r*, the limits and the control limits
test             the result that a user gets
"""
