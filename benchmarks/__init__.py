"""Measurements of speed and of the likelihood reached. Run each as `python -m benchmarks.NAME`."""
