"""A look at the data before any fit: the checks, the profiles, the assay's polynomial and NCA."""
