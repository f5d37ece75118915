"""The lists, the summary and the report."""
