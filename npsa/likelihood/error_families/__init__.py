"""The families of residual error."""
