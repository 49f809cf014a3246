"""Jobs whose loss moves for other reasons than progress."""
