"""Each nuisance cross-fitted, supplied or reused."""
