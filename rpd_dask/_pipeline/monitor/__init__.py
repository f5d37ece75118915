"""Keeping a run up to date as data arrives, and the alerts in the latest data."""
