"""Loops over single events, for the collapsed sampler."""
