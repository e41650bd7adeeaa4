"""A run's support points and its smooth population: estimating that, draws from either, and a patient's posterior."""
