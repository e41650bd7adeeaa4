"""The one likelihood layer: (subjects, points, beta) to log-likelihoods. Fitters see nothing else."""
