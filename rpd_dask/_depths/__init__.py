"""The depth estimators."""
