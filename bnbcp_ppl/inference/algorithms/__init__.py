"""One step of each of the paper's four algorithms, and of collapsed Gibbs sampling."""
