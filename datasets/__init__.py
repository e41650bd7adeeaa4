"""Simulated examples and the scripts that make them. Installed as `npsa.datasets`."""
