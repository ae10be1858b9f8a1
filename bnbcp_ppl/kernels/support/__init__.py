"""What the compiled loops are made of: special functions, SIMD lanes and threads."""
