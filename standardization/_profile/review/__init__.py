"""Investigating a flag: by patient, by kind of case, and by how covariates were recorded."""
