"""What the algorithms share: their state, missing cells, and non-conjugate entries."""
