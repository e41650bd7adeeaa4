"""Each function here draws on a matplotlib Figure that it is given."""
