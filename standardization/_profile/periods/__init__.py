"""Providers over time: periods, change between them, and monitoring patient by patient."""
