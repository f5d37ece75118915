"""Any input as curves: their grid, labels and gaps."""
