"""The detectors, and the rules that set their thresholds."""
