"""How much the true values vary between the levels of a treatment, and what follows from that."""
