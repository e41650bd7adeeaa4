"""Predictions for (subject, point) pairs: one event loop, and exchangeable ways to advance between events."""
