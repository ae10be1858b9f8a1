"""What knows nothing of counts: files, memory, forks and the wording of messages."""
