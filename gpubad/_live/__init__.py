"""Judging a cap while it records: the monitor, what feeds it, and its two displays."""
