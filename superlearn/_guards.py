"""Guards against division by zero and against rounding. None is large enough to move a result."""

# This is added to a divisor that could be zero. Even its cube does not underflow to zero.
TINY = 1e-100
# This does the job of TINY in single precision, whose smallest normal number is about 1e-38.
TINY_SINGLE = 1e-30
# A relative difference this small is taken for rounding error. It is far above the precision of one
# operation (about 1e-16), to allow for sums of many terms.
ROUNDING = 1e-9
# This is the floor for a probability p. It is large enough that 1 − p still differs from 1.
ALMOST_NEVER = 1e-12
