"""What a finished fit makes of new events and new labels."""
