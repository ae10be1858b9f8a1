"""Loops over cells: their rates, their latent counts, and the allocation of those."""
