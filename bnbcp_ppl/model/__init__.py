"""The NumPyro model, its guide, priors and likelihoods."""
