"""What a column holds: counts, dates, bins or labels; and which columns are asked for."""
