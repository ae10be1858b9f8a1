"""Checks, scores and comparisons of decompositions, and the way into ArviZ."""
