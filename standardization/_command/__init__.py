"""`profile-providers`: its flags, its file readers, and the run."""

from standardization._command.run import main

__all__ = ["main"]
