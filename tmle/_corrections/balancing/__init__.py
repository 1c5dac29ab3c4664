"""Balancing: undersmoothing a regression, to take out the bias that its shrinkage leaves.

A doubly robust estimate is biased by E[(π − π̂)(Q − Q̂)]. Both models shrink, and they shrink the
same things, so their errors line up. The remedy is one fitted function of the covariates,

    link(Q*) = link(Q̂) + Σ s δ(W)

Each δ is proposed by a device: `products`, `regression` or `boosting`. Its share s comes from
`rule`, and is 0 where there is no bias to remove. `fitting` puts them together.
"""
