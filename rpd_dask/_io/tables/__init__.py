"""Reading the tables that people export, and folding them into curves."""
