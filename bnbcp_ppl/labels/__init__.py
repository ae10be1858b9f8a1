"""Labels and dates: how they are spelled, ordered and matched."""
