"""Reusing the models that a fit learned, on new rows and on corrected rows."""
