"""Compiled loops. They know of arrays, and nothing of the model or of where cells are kept."""
