"""What every model offers the layers above, and how it is saved."""
