"""From timestamped readings to one curve for each id and period."""
