"""The sampling law of a weighted count of each provider's events."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from standardization._types import Floats, Integers
from standardization._verdicts.patients import Patients
from standardization._verdicts.saddlepoint import Cumulants, Law

MID_P_BLUR = 1 / 6  # of a squared step: with this variance added, r* gives the mid-p of a count


@dataclass(frozen=True)
class Binomials:
    """Σ step × (events − trials × risk) over each provider's binomial terms.

    K(t) = Σ trials × [log(1 − risk + risk e^(t step)) − t step risk]
    """

    providers: Integers
    trials: Floats
    risks: Floats
    steps: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        shift = tilt[self.providers] * self.steps
        logits = logit(self.risks) + shift
        tilted = expit(logits)
        value = np.logaddexp(0, logits) + np.log1p(-self.risks) - shift * self.risks
        mean, variance = self.steps * (tilted - self.risks), self.steps**2 * tilted * (1 - tilted)
        totals = (np.bincount(self.providers, self.trials * k) for k in (value, mean, variance))
        return Cumulants._make(totals)


def event_law(patients: Patients, coefficients: Floats, normal: Floats | float = 0.0) -> Law:
    """The law of Σ c (Y − risk), exactly, plus a normal term of this variance."""
    # Correlated stays count as fewer, larger steps.
    inflation = patients.inflation(coefficients)[patients.providers]
    steps = coefficients * inflation
    blur = MID_P_BLUR * patients.total(steps**2) / np.maximum(patients.counts, 1)
    own = Binomials(patients.providers, 1 / inflation, patients.risks, steps)
    return Law(np.maximum(normal, blur + 1e-100), own, counts_events=True)
