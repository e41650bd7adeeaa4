"""The files that a run of Pmetrics leaves behind."""
