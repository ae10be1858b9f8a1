"""Gradient steps for the sites that have no exact update."""
