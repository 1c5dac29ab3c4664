"""From a table of patients to a profile. All fitting is left to the engine, `tmle`.

meanings         infer what the rows, blanks, codes, units and periods mean
inputs, checks   read the arguments and the data into one `Specification`
results          the profiles that a user gets
verdicts         turn the engine's tests into flags, with any cautions
periods          compare periods, and monitor patient by patient
review           investigate a flag
holding          the risk model, and the records of an appeal
"""
