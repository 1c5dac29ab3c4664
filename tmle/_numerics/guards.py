"""Guards against division by zero and against rounding. None is large enough to move a result."""

TINY = 1e-100  # keeps a divisor off zero, and is still not zero once it is cubed
ROUNDING = 1e-9  # a relative difference this small is rounding, even after a sum of many terms
ALMOST_NEVER = 1e-12  # a floor for a probability p, at which 1 − p still differs from 1
