"""What is kept after a run: the risk model, and the records that an appeal needs."""
