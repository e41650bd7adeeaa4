"""Model files, which are parsed and never run."""
