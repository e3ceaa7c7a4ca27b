"""How much work the static search may do. All was set on tuning seeds.

Scores and evidence are log-likelihood ratios, in nats.
"""

FALSE_STRANGERS = 4
"""How many idle codewords of a sub-slot may pass for a user who is still to be found."""
SEARCH_WIDTH = 3
"""The codewords that one search of the whole codebook brings up for a user."""
CREDIBLE = 5.0
"""The evidence from which a message counts as found."""
CLOSING_ROUNDS = 3
"""The rounds that follow the last search for new users."""
BEAMS = (512, 1024, 2048, 4096)
"""The widths of the search for new users. It takes the next one when it stalls, then gives up."""
BEAM_PER_MISSING = 32
"""It also ends if the next is wider than this for each user who is missing."""
SHORTLIST = 2
"""The codewords of each sub-slot that it chooses among, for each place in the beam."""
LEAST_PROGRESS = 0.01
"""A round stalls if it finds no more than this share of the missing users."""
ROUNDS_A_LAYER = 4.5
"""So many rounds count as one layer of the receiver, under ``sweeps``."""
PROBATION = (-22.0, -10.0, -4.0)
"""The evidence that a candidate needs for a first look, for a second, and to stay on the list."""
SEARCH_MARGIN, CLOSING_MARGIN = 2.0, 6.0
"""With J ln 2, the score from which no better codeword is sought: at first, and at the end."""
FITTED_GAIN = 2.0
"""What a user's evidence is overstated by, since its gain is fitted."""
