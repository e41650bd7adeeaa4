"""The public functions and classes, a module for each.

Their signatures and docstrings are the one source of defaults and help: the command line and the reference pages are
made from them. So a function's module imports what is slow to load (NumPy, pandas, the layers below) only when it runs.
"""
