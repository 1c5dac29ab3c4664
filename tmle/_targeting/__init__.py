"""Fluctuations and the four estimators."""
