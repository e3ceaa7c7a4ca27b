"""Plumbing that knows nothing of radio: input checks, limits, warnings and progress."""
