"""The options of the commands and functions. Standard library only, so that help is instant."""
