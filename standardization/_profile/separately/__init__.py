"""Models for each group of patients, and one test for each provider over all the groups.

pooling     which groups are too small for models of their own
sources     a group's rows, from a table or from `Parts`
fitting     one task for each group, which leaves its `Sums`
sums        what a table needs from a profile, by provider
adding      how those sums add up over the groups
measures    the tests, from those sums
statuses    a provider's status, from its statuses in the groups
screening   the screen's anomalies, over the groups
summed      a profile that has only sums
profile     the profile over all the groups
"""
