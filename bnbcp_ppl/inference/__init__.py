"""The paper's four algorithms, and the runs that repeat them."""
