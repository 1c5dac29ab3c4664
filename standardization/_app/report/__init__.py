"""Findings in words, plots and HTML."""
