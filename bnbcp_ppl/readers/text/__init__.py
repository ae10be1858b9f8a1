"""Text files: delimited tables and lists of numbered cells."""
