"""The domain: subjects, models and solvers. It is internal to npsa, whose top level is the public interface.

Start with `subjects` (a data set) and `model` (a model), and then `schedule`, which joins them into event tables.

- Models: `expressions` holds symbolic formulae, `compartments` the closed forms, `library` the ready-made models, and
  `quantity` the values of a model written in Python. `supply` tells which inputs reach an output.
- Events: `regimen` expands ADDL and steady states, `continuation` carries a steady state on into the future, and
  `covariates` interpolates. `matching` checks that a model and a data set fit each other.
- Predictions: `solvers/` computes them, with code that `native/` compiles.
- Shared by all: `errors`, `notes` (warnings) and `arrays` (type names).
"""
