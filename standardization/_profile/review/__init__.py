"""Looking behind a flag: which patients, which kind of case, and whether it is the recording."""
