"""Arithmetic that several steps share."""
