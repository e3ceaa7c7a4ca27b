"""The final pass: one likelihood over whole messages, lowered by a few moves."""
