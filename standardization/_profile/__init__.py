"""From a table of patients to a profile. It fits nothing itself.

inputs, checks   read the arguments and the data into one `Specification`
results          the profiles that a user gets
verdicts         turn the engine's tests into flags, with the reasons for care
periods          compare periods, and monitor patient by patient
review           look behind a flag
holding          the risk model, and the records of an appeal
"""
