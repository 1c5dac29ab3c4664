"""What a row's `status` can say. Any status withholds the verdict, unless it is a caution."""

from typing import Any

Statuses = dict[str, Any]  # each marks the providers that it holds for

OK = "ok"
NO_INTERVAL = "no interval from this estimator"
ZERO_ERROR = "standard error is zero"
NO_OUTCOMES = "no recorded outcome"
NO_RATIO = "expected may be zero or negative: use the difference"
NO_PEERS = "no other provider sees such patients"
NO_POSITIVITY = "positivity fails: use indirect"
ALONE_IN_GROUP = "no other provider in its group"
NO_BASELINE = "no baseline in its group"
NO_HISTORY = "no earlier period has a verdict"
UNLIKE_BASELINE = "caution: the baseline had no such patients"
UNLIKE_MODEL = "caution: the risk model had no such patients"
HEAVY_REVISION = "the corrected records would carry too much weight: fit afresh"
FEW_PEERS = "caution: rests on patients that nobody else has"
MISFIT = "caution: case mix may not be accounted for"
IMPUTED = "caution: recording is incomplete, so its blanks were imputed"
RECORDING = "caution: recording could account for this flag"
FEW_EVENTS = "caution: expected is at its bound, as like patients had too few events"
NOT_FOLLOWED = "caution: nobody was followed to the horizon"
NOT_FROM_START = "caution: nobody was followed from near the start"
NEAR_THE_START = 0.1  # of the horizon

WITHOUT_INTERVAL = {NO_INTERVAL, ZERO_ERROR, NO_OUTCOMES, NO_RATIO, NO_PEERS, NO_BASELINE}


def is_caution(status: str) -> bool:
    """The verdict then stands, and any other status goes first."""
    return status.startswith("caution")


def naming(status: str, covariate: object) -> str:
    return f"{status} (see {covariate})"


def reason_of(status: str) -> str:
    """Return a status less any covariate that it names."""
    return status.partition(" (see ")[0]
