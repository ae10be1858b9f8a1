"""The search for a decomposition and its rank, which VB, SVI and CDF share."""
