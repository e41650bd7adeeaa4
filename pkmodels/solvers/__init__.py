"""Computes predictions for pairs of a subject and a point (a set of parameter values).

Start with `solver`, which is the interface from Python, and then `event_loop`, which takes each pair through its doses
and samples. Several pairs are solved at once, each in a lane, and `state` lays out the lanes' memory.
`lockstep` is a short cut for lanes that share all their events.

- `kernels` generates the code that is particular to a model. `switches` finds its conditions on time, and `drift`
  makes its changing covariates cheap.
- A stepper advances the amounts between events. `steppers` chooses among the closed form of `pkmodels.compartments`,
  `exponential`, `runge_kutta` and `rosenbrock`, which rest on `step_control`, `calculus` and `matrices`. The last
  resort is `cvode` (whose libraries `sundials` finds) or `python_cvode`.
- `steady_state` finds the amounts for ADDL -1, and `halt` lets another thread stop a solve.
"""
