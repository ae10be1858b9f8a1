"""Allocation of counts to components, and the variates and special functions it needs."""
