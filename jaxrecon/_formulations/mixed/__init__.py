"""The marginal likelihood of a population, with its random effects integrated out."""
