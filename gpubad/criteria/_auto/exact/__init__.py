"""The tests of `auto` that need no training."""
