"""A fitted population to compute with: draws from it, and one patient's posterior."""
