"""The four estimators: TMLE, one-step, plug-in and inverse probability weighting."""

from dataclasses import dataclass
from typing import Any, Literal

Population = Literal["population", "sample"]


@dataclass(frozen=True, kw_only=True)
class TMLE:
    """The targeted minimum loss-based estimator.

    Parameters
    ----------
    fluctuation : {"weighted", "covariate"}
        "weighted" puts the clever covariate in the weights of an intercept-only regression, which
        is more stable when propensities are small. "covariate" uses it as the regressor.
    link : {"logit", "identity"}
        "logit" scales the outcome to [0, 1] and fluctuates on the logit scale, which keeps the
        predictions within the outcome's range. A rate gets the log link instead. "identity" adds
        the fluctuation to the predictions.

    Examples
    --------
    >>> TMLE(fluctuation="covariate")
    TMLE(fluctuation='covariate', link='logit')
    """

    fluctuation: Literal["weighted", "covariate"] = "weighted"
    link: Literal["logit", "identity"] = "logit"

    def __post_init__(self) -> None:
        if self.fluctuation not in ("weighted", "covariate"):
            raise ValueError(f"fluctuation={self.fluctuation!r}: use 'weighted' or 'covariate'.")
        if self.link not in ("logit", "identity"):
            raise ValueError(f"link={self.link!r}: use 'logit' or 'identity'.")


@dataclass(frozen=True)
class Estimator:
    """The steps that an estimator takes.

    `targeting` is None if it does not target. `adds_influence` adds the mean of the influence
    function to the plug-in estimate. If `regresses` is False, each regression starts as the mean of
    its target and is not learned. `balancing` allows undersmoothing.
    """

    label: str
    targeting: TMLE | None = None
    adds_influence: bool = False
    regresses: bool = True
    balancing: bool = True
    population: Population = "population"
    is_textbook: bool = False

    def balances(self, is_supplied: bool) -> bool:
        """Say whether to undersmooth a regression.

        Only TMLE and the one-step estimator do so, and the one-step estimator leaves predictions
        that the user supplied as they are.
        """
        return self.balancing and self.is_efficient and not (is_supplied and self.adds_influence)

    @property
    def is_efficient(self) -> bool:
        return self.regresses and (self.targeting is not None or self.adds_influence)


def choose_estimator(estimator: Any) -> Estimator:
    if isinstance(estimator, TMLE):
        return Estimator(f"TMLE ({estimator.fluctuation}, {estimator.link})", estimator)
    named = {
        "tmle": choose_estimator(TMLE()),
        "one_step": Estimator("one-step", adds_influence=True),
        "plug_in": Estimator("plug-in"),
        # Targeting a constant prediction gives Σ H Y / Σ H, the normalised weighted mean.
        "weighting": Estimator("weighting", TMLE(link="identity"), regresses=False),
    }
    if not isinstance(estimator, str) or estimator not in named:
        raise ValueError(f"Unknown estimator {estimator!r}. Use one of {list(named)} or TMLE(...).")
    return named[estimator]
