"""The Hamiltonian move between the sweeps of Gibbs, with the latent counts summed out."""
