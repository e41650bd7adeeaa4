"""The methods that maximise the likelihood over population distributions.

Start with method.py, which says what a method must provide, and then read hybrid.py, the default. npsa.py, osat.py
and npag.py are the published methods, and registry.py lists them all by name; a new method is added there.
given.py scores a distribution without fitting it, and first_guess.py supplies one for a fit that is stopped at once.
The numerical parts that the methods share are in numerics/. A method sees the model only through `Likelihood`.
"""
