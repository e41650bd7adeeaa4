"""Checks of a fitted model: its diagnostics, predictive checks, NPDE, cross-validation and the bootstrap."""
