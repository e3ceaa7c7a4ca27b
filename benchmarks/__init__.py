"""Measurements of the shipped decoders, too long for the tests. Run each from a checkout."""
