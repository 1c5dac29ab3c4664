"""Balancing: undersmoothing a regression, to remove the bias that its shrinkage leaves.

This is the option `balancing=`. It has nothing to do with the covariate balance table, `balance()`.

A doubly robust estimate is biased by E[(π − π̂)(Q − Q̂)], where π is the propensity and Q is the
outcome regression. Both models shrink the same patterns, so their errors are correlated. The remedy
is to add one fitted function of the covariates W to the regression:

    link(Q*) = link(Q̂) + Σ s δ(W)

Each δ is proposed by one of the modules `products`, `regression` and `boosting`. Its share s comes
from `rule`, and is 0 unless δ lowers the bias or the variance. `fitting` puts them together.

Each δ is cross-fitted. Its fits to different sets of folds are called its *members*. Its values, on
the link's scale, are called *steps*.
"""
