"""A decomposition as a plain value."""
