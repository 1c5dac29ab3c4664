"""From estimates to verdicts: the table, and the reasons for care."""
