"""Guards against division by zero and against rounding. None is large enough to move a result."""

# This keeps a divisor away from zero. Even its cube does not underflow.
TINY = 1e-100
# A relative difference this small is taken as rounding error, even after a sum of many terms.
ROUNDING = 1e-9
# This is a floor for a probability p. It is large enough that 1 − p still differs from 1.
ALMOST_NEVER = 1e-12
