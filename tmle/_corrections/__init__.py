"""What is our own, and no part of the published method. `textbook=True` turns it all off.

    scarce_cases    steadier probabilities where cases are few
    balancing       undersmoothing each regression, to reduce bias
    unseen          the variance from parts of the population in which an arm has no rows
    few_events      limits for a risk with few events or none
    calibrated      the saddlepoint test, in place of Wald's
    between         variation between levels: overdispersion, shrinkage and change
    matching        donors for blanks that would otherwise name a level

The engine hands the first two to learning and targeting, which import nothing from here. Inference
meets the others in `_inference/corrections.py`. Each device has a row in `benchmarks/ablation`.
"""
