"""Questions to a decomposition, asked and answered in labels."""
