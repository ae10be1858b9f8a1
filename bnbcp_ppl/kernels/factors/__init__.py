"""Loops over the rows of the stacked factors."""
