"""Starting a cluster, or joining somebody else's, for the length of one command."""
