"""Parquet files, read whole or scanned."""
