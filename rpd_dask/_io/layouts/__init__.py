"""A reader for each way in which a table can hold curves: wide, long, or on irregular grids."""
