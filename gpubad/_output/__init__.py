"""Writes a repaired recording, and reads all of it back before the file takes its name."""
