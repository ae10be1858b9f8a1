"""The formats that `read_tensor` takes, and the parsing that they share."""
