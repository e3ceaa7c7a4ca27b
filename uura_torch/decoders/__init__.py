"""Decoders: each is a typed state and one step per sub-slot, in noise units."""
