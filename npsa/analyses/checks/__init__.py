"""Checks of a model: its predictions at given points, its diagnostics, VPC, NPDE, cross-validation and bootstrap."""
