"""The file of a fit: its schema, and a reader for each released version."""
