"""Count tensors: building, reading, splitting and simulating them."""
