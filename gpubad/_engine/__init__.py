"""Runs criteria over a recording, block by block, and gathers their findings."""
