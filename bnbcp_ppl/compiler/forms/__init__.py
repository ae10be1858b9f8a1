"""The forms that have an exact update, and how each is recognised in a NumPyro model."""
