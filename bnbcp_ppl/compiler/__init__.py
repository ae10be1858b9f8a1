"""Reads a NumPyro model as a list of updates, and checks that reading against the model."""
