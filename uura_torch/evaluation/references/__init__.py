"""What to compare with: formulas, genies and published curves. Only these may read the truth."""
