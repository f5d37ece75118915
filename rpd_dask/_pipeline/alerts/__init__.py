"""What needs a look in the latest data."""
