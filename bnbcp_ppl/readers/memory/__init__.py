"""Arrays and frames that are already in memory."""
