"""The domain: subjects, models and solvers. It is internal to npsa, whose top level is the public interface.

Start with `subjects` (a data set) and `model` (a model), and then `schedule`, which joins them into event tables.

- Models: `expressions` holds symbolic formulae, `compartments` the closed forms, `library` the ready-made models, and
  `quantity` the values of a model written in Python. `supply` tells which inputs reach an output. `error_model` has
  a model's residual error.
- Patients who change: `variation` says what varies within a subject, `periods` cuts its time into pieces, and
  `multipliers` makes a model whose parameters take new values in each of those.
- Events: `regimen` expands ADDL and steady states, `continuation` carries a steady state on into the future, and
  `covariates` interpolates. `matching` checks that a model and a data set fit each other.
- Predictions: `solvers/` computes them, with code that `native/` compiles.
- Shared by all: `errors`, `notes` (warnings) and `arrays` (type names).
"""
