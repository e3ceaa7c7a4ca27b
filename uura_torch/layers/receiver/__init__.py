"""The unrolled receiver: one layer of detect, observe, link and smooth, repeated.

docs/tracking.md has the equations. The axes are L sub-slots, N nodes of a sub-slot, P tracks,
D modes, M antennas, V Doppler shifts and T delays. Everything is in noise units.
"""
