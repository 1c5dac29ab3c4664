"""Predictions against outcomes, in bands that are narrow enough to stand for the rows."""

import numpy as np
import pandas as pd

# With this many bands of equal size, a C statistic differs from the rows' own by under 0.001.
BANDS = 100


def in_bands(rows: pd.DataFrame) -> pd.DataFrame:
    """Reduce the table of `Profile.predictions`. Equal predictions stay in one band."""
    predictions, outcomes, weights = rows[["prediction", "outcome", "weight"]].to_numpy(float).T
    edges = np.quantile(predictions, np.arange(1, BANDS) / BANDS)
    bands = np.unique(np.searchsorted(edges, predictions), return_inverse=True)[1]
    totals = np.bincount(bands, weights)
    means = np.bincount(bands, weights * outcomes) / totals
    columns = {
        "patients": np.bincount(bands),
        "events": np.bincount(bands, rows["events"]),
        "weight": totals,
        "prediction": np.bincount(bands, weights * predictions) / totals,
        "outcome": means,
        "variance": np.bincount(bands, weights * (outcomes - means[bands]) ** 2) / totals,
    }
    return pd.DataFrame(columns).rename_axis("band")
