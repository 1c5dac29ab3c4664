"""Each of our own statistical devices is turned off, where it is needed and where it is not.

    python -m benchmarks.ablation

`devices` lists them. A design is a function of a seed. It draws a data set and returns another
function, which analyses that data set and returns some figures. So a device and its absence are
always compared on the same data.
"""
