"""Fitting and scoring a run's curves, afresh or only where they have changed."""
