"""The one place where a profile infers what the data mean.

Each inference follows the same rule.

1. The user may declare the meaning, and a declaration is obeyed.
2. Otherwise it is inferred once, from all the rows, and is listed in the profile's `readings`.
3. If two meanings are plausible and would give different answers, a warning asks which is right,
   and says which was taken meanwhile.

rows      whether a row is a patient, or holds totals
sums      which rows of totals only add up the others, by their `tallies`
units     the unit of an expected value
blanks    which values stand for unknown
codes     which spellings are one code
order     the order of periods, from the `timelines` that their labels could stand for
"""
