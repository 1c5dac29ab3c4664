"""Learning the nuisances: each is cross-fitted, supplied by the user, or reused."""
