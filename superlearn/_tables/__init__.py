"""From a table as the user gave it to numbers, times and categories."""
