"""Signs that a column does not hold what it seems to, for Python and the command alike."""

from standardization._profile.checks.suspects import SuspectDataWarning, warn_of_suspect_data

__all__ = ["SuspectDataWarning", "warn_of_suspect_data"]
