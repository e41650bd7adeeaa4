"""What an analysis is handed: a model with a distribution of its parameters, from a run or from the literature.

Start with population.py, which defines `Population` and the two kinds of part that it is composed of.

- distributions.py has the support points and the mixture of normals. learning.py and patient.py give posteriors.
- run_origin.py and literature.py make a population from a run and from a paper's table.
- smooth.py gives a run its smooth population, which estimation.py estimates. choice.py picks the one to use.
"""
