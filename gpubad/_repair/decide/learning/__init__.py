"""Tests ways to predict a channel on the recording itself, and fits better ones to it."""
