"""From estimates to verdicts: the table, and the cautions."""
