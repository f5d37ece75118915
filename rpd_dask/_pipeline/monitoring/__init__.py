"""A run's incidents, the log of their events, and the messages that tell of those."""
