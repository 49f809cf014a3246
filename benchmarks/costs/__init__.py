"""What an update and its compilation cost on a CPU, in seconds and in memory."""
