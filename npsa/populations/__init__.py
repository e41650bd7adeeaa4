"""What an analysis is handed: a model with a distribution of its parameters, from a run or from the literature.

Start with population.py, which defines `Population` and the two kinds of part that it is composed of.

- distributions.py has the support points and the mixture of normals. sampling.py draws simulated subjects from them.
- run_origin.py makes a population from a run, and as_fitted.py checks that the run's inputs have not been edited.
- literature.py makes a population from a paper's table, whose distribution published_mixture.py builds.
- learning.py gives the posteriors of many subjects. patient.py gives one patient's, and patient_warnings.py judges it.
- sense/ checks that the subjects' curves are believable where there are no samples.
- smooth.py gives a run its smooth population, and choice.py picks between that and the support points.

The other modules estimate the smooth population, by the method of docs/smooth-population.md.

- estimation.py takes the rounds of rounds.py. In each, posterior_sampler.py samples the subjects' posteriors (step 1),
  gibbs.py and candidates.py sample populations (step 2), and shared_unknowns.py moves gamma, lambda and the fixed
  effects (step 3).
- weak_directions.py places the mean where the data say little, and uncertainty/ gives the intervals.
- shared_sampling.py deals the subjects among the ranks of an MPI job.
- within/ has variation within subjects, and chooses that and the residual error. chosen_rounds.py goes on from there.
- blunders.py gives each level's chance of being a blunder.
- description.py makes the tables and the warnings of the result.
- They rest on scale.py for transformed values, on subjects.py for predictions and likelihoods, and on normals.py and
  normal_loops.py for mixtures of normals.
"""
