"""The files that a run of Pmetrics leaves behind.

`points.parse_points` reads a table of support points and their probabilities.
"""
