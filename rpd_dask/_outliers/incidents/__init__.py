"""Incidents: the faults that last, each found once. ``docs/incidents.md`` gives the method."""
