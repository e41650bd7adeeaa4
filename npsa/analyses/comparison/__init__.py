"""Runs side by side, and the library's structures that are worth comparing on a data set."""
