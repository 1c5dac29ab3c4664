"""Balancing: removing the bias that models tuned for prediction leave in an estimate."""
