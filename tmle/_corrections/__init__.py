"""What is our own, and no part of the published method."""
