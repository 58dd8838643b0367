"""`BadChannelDetector`, for data that arrives a window at a time."""
