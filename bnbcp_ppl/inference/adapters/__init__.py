"""Between NumPyro's drivers and ours, in both directions."""
