"""From estimates to verdicts: laws, tests and the table."""
