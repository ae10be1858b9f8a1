"""A fitted model: prediction, alignment, diagnostics, ArviZ and storage."""
