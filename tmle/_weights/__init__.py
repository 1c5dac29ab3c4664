"""An estimate's own weights, which its diagnostics, its warnings and its variance all read."""
