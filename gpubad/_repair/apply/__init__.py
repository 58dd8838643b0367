"""Carries a repair out. Nothing here looks at a result, or chooses anything."""
