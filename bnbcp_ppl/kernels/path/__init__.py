"""A Hamiltonian path of the whole model: its coordinates, its gradient and its leapfrog steps."""
