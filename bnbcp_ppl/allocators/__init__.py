"""Where the cells are kept, each place with its way to allocate their counts."""
