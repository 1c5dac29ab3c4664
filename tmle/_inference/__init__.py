"""Estimates, their arithmetic, and diagnostics."""
