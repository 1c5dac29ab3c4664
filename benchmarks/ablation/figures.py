"""The figures by which an analysis is judged. At the 95% level, each tail should be 2.5%."""

import numpy as np


def of_intervals(table, truth):
    """The percentages of intervals that lie wholly below the truth and wholly above it."""
    given = table.ci_low.notna().to_numpy()
    low = table.ci_low.to_numpy()[given]
    high = table.ci_high.to_numpy()[given]
    truth = np.broadcast_to(truth, given.shape)[given]
    if not given.any():
        return {}
    return {
        "below": 100 * np.mean(high < truth),
        "above": 100 * np.mean(low > truth),
        "width": np.median(high - low),
    }


def of_flags(table):
    """The same figures where no provider differs, so that every flag is false."""
    table = table[table.flag.notna()]
    if table.empty:
        return {}
    return {
        "below": 100 * np.mean(table.flag == "lower"),
        "above": 100 * np.mean(table.flag == "higher"),
        "width": np.median(table.ci_high - table.ci_low),
    }
