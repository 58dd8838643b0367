"""What is done about a stretch of a channel, and whether it is a fault at all."""
