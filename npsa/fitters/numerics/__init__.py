"""The numerical parts that the fitting methods share. Start with mixture.py: a distribution and its likelihoods.

- The weights of given support points: weights.py (Wang's constrained Newton method) and burke.py (NPAG's method).
- Local maximisation, called a climb here: climbing.py (Levenberg-Marquardt), applied to subjects by groups.py.
- The directional derivative D and Lindsay's bound: d_function.py and peaks.py, with starts from modes.py and starts.py.
- Improving a distribution: refinement.py (EM steps and merging) and beta.py (the profile likelihood of beta).
- Simulated annealing: annealing.py (proposals, step sizes and stopping) and metropolis.py (NPSA's chain).
"""
