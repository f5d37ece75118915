"""What depth is used for: outliers, classes, tests and location."""
