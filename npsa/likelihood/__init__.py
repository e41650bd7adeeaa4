"""The one likelihood layer: it maps (subjects, points, beta) to log-likelihoods. Fitters see nothing else.

Start with base.py, which defines `Likelihood`, and box.py, which holds the parameter ranges. Beta is the unknowns
that all subjects share: the fixed effects, and then each gamma or lambda that is estimated.

- The likelihood of a PK/PD model is pk.py, with its compiled loops in pk_worker.py. accuracy.py chooses its solvers.
- error_families/ has the distributions of the residual error. residual_error.py hands each row of samples.py's table
  to its output's family.
- custom.py wraps a likelihood written as a Python function, and predictions.py gives predictions alone.
- team.py shares the work among threads, and ranks.py among MPI processes.
"""
