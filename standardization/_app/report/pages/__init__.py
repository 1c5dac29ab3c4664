"""A page for each provider, which names no other."""
