"""New data beside an earlier tensor, whose labels may differ."""
