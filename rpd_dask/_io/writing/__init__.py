"""Adding curves to a store, and merging them with those that it holds."""
