"""The commands. Those that change a run give their own steps to the driver."""
