"""What all estimators share: base classes, fitting by group, and saving."""
