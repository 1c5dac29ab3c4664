"""One test of a weighted sum of residuals, which holds however few the rows or events."""
