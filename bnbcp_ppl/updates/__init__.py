"""The entries of a model's list of updates, a file each."""
