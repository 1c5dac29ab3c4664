"""What a programme holds after a run: its risk model, and the means to hear an appeal."""
