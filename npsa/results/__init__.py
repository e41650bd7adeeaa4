"""A run as plain data: its tables, statistics, warnings and folder."""
