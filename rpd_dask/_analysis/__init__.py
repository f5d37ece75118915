"""Classifiers, the test of groups, and typical curves."""
