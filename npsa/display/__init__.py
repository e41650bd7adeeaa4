"""Text, figures and pages. They are handed tables, and compute no statistic."""
