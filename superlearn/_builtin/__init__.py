"""The named learners. Each is a function from `Training` rows to a `Model`."""
