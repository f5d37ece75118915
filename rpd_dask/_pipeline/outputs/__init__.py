"""What a run writes for people and schedulers: its lists, its summary and its report."""
