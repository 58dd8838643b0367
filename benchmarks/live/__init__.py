"""How the monitor does on real recordings: its delays, its flicker and its cost."""
