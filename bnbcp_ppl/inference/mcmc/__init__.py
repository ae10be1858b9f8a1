"""Chains of Gibbs sweeps, as `fit` runs them."""
