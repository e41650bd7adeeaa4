"""Data files: Pmetrics' CSV in all its forms, and NONMEM's tables."""
