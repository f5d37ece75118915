"""Each file format, and each kind of object in memory, as a ``Table`` of unparsed cells."""
