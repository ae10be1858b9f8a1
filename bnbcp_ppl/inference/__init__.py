"""The engines, their shared step, rank moves and the driver."""
