"""A run: its stages, resuming them, and the folder that it leaves."""
