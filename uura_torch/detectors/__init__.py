"""Estimators of the activity vector γ from one sub-slot, in noise units."""
