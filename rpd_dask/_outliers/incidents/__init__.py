"""Incidents: the faults that last, each found once. ``docs/monitoring.md`` gives the method."""
