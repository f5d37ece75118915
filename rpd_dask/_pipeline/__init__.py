"""What the commands do: runs, their outputs, and cluster start-up."""
