"""Count tensors: their cells, labels, exposures and missing cells, and splits of them."""
