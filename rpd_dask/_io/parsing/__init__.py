"""From the cells of a table to its header, numbers, times and labels."""
