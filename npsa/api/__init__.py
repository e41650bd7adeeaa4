"""The public functions and classes, a module for each."""
