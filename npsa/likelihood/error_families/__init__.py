"""The families of residual error: the only place that knows how a measurement is distributed around its prediction.

family.py says what a family must offer, and normal.py is Pmetrics' own. student.py, lognormal.py and blunders.py
share general.py and its compiled general_loops.py. Each family takes its SD from standard_deviation.py.
terms.py joins them to the compiled loops of a fit. A model file chooses a family by its name in registry.py.
"""
