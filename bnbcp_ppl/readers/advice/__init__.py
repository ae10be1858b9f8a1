"""What `bnbcp inspect` says of a table."""
