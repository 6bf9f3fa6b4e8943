"""The long forms of tests: a module for each subject, whose `measure(seed, scale)` yields figures.

A figure is a pair of texts: what was counted, and the count. A fault is an exception. `scale` is 1
for a full run. The everyday suite runs the same code with small numbers.
"""
