"""Reading the columns of a user's table as numbers, times, categories or sets of codes."""
