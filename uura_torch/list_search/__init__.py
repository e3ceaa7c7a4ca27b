"""The list search: the paths through a frame's codewords whose check bits hold.

``graph`` has the codewords and ``scores`` says how well each continues a path. ``beam`` grows the
paths, ``beliefs`` lets them compete for the codewords, and ``rounds`` repeats those two.
docs/check_bits.md has the equations.
"""
