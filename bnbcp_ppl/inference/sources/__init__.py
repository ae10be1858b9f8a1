"""A tensor's cells as the algorithms take them, wherever they are kept."""
