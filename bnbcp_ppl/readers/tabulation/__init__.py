"""From long and wide tables to a tensor."""
