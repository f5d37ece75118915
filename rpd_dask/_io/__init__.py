"""Tables and stores, on local disk or behind any fsspec URL."""
