"""The weights that an estimate gives the outcomes, for its diagnostics, warnings and variance."""
