"""The multi-view detector. docs/multi-view.md says how it works."""
