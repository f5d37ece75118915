"""The depth estimators, and the statistics that drive the engine."""
