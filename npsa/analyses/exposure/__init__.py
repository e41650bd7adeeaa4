"""Curves in time, the exposures that are measured on them, and the targets that those are set against."""
