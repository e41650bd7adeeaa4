"""Turns what a caller passes (paths, DataFrames, names and options) into checked objects."""
