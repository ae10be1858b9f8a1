"""Count tensors, their labels and missing cells, and splitting and simulating them."""
