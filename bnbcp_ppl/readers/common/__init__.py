"""What the readers of all formats share: the table, options, messages and encodings."""
