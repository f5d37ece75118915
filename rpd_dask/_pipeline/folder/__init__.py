"""The folder of a run: its files, its record, and a command's drafts."""
