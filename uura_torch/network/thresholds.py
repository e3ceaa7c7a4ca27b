"""The network's constants and shortcuts, in one table.

Each constant has its meaning, and then where its value came from:

- [weights]: it fixes the shapes or the starting values of stored weights. Do not change it.
- [trained]: it was chosen on tuning frames, and the shipped weights were then trained with it.
  Another value may need new training.
- [tuned]: it was chosen on tuning frames, and no weight depends on it much.
- [cost]: it bounds time or memory.
- [rounding]: it follows from the precision of floating-point numbers.
- [theory]: it follows from the model.

``python -m benchmarks.survey`` shows what a change does. The scales inside a feature are a part of
its formula, and stand there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from uura_torch.errors import InputError
from uura_torch.support.checks import as_choice


@dataclass(frozen=True)
class Shortcuts:
    """Ways in which the receiver saves time. Each can be turned off, to see what it costs."""

    settling: bool = True
    """Sure messages are not linked anew; see ``SETTLED_CONFIDENCE``."""
    early_exit: bool = True
    """A frame stops before its last layer; see ``NOTHING_LEFT`` and ``PATIENCE``."""
    shortlist: bool = True
    """Only the likeliest pairs are scored; see ``SHORTLIST``."""
    doubtful_searches: bool = True
    """Codebooks are only searched along doubtful tracks; see ``UNSEARCHED_FROM``."""
    visible_modes: bool = True
    """A track is only smoothed in the modes that show; see ``VISIBLE_MODE``."""
    sampled_median: bool = True
    """The residual's level is taken from some of the codewords; see ``MEDIAN_CODEWORDS``."""
    single_precision: bool = True
    """Frames that are weak enough are decoded in single precision; see
    ``SINGLE_PRECISION_PEAK``."""
    low_rank: bool = True
    """In flat fading, Ψ is inverted in low rank where that pays; see ``LOW_RANK_LENGTH``."""
    static_search: bool = True
    """``decode`` gives heavy loads on static channels to a search of their own."""
    resting: bool = True
    """A settled message whose channel has converged is only cancelled; see ``RESTING_CHANGE``."""

    @classmethod
    def without(cls, names: Sequence[str] | str) -> "Shortcuts":
        """All but those that are named. ``all`` turns every one off."""
        if not isinstance(names, list | tuple | str):
            raise InputError(f"shortcuts_off must be a list of names, got {names!r}")
        known = [field.name for field in fields(cls)]
        listed = [names] if isinstance(names, str) else names
        off = [as_choice("shortcut", name, [*known, "all"]) for name in listed]
        return cls(**dict.fromkeys(known if "all" in off else off, False))


# The layers of a frame

SETTLED_CONFIDENCE = 0.995
"""A message of this confidence is still smoothed and cancelled, but not linked anew. [trained]"""
RESTING_CHANGE = 0.3
"""Such a message comes to rest once a layer moves its channel by less than this times the variance
of the estimate. It is then cancelled as it stands. [tuned]"""
LIKELY_CONFIDENCE = 0.9
"""A message of this confidence counts as explaining its codewords. [tuned]"""
RELINKING_EFFORT = 3
"""From this effort on, no message counts as settled, and none rests. [tuned]"""
NOTHING_LEFT = 0.3
"""A frame has settled once less than this share of one message is expected to be unexplained.
[tuned]"""
LIGHT_LOAD = 0.15
"""The first layer can only tell that if the users fill less than this share of the rows. More of
them hide weak users until they are cancelled. [tuned]"""
CLEAN_FLOOR = 1.2
"""And only if its floor is under this many times the noise. [tuned]"""
SURE_CODEWORD = 0.95
"""In a stream, whose tracks are pieces of messages, a codeword this likely is explained. [tuned]"""
DOUBTFUL_CODEWORDS = 0.5
"""Its last window has settled once fewer codewords than this are not. [tuned]"""
LEAST_PROGRESS = 0.25
"""A layer makes progress if it adds this much of a message. [tuned]"""
PATIENCE = 2
"""A frame has also settled after so many layers in a row without progress. [tuned]"""
TROUBLED_SHARE = 0.1
"""If this share of its codewords is unexplained, it goes on up to the ``RELINKING_EFFORT``.
[tuned]"""
SETBACK = 2.0
"""If the last layer is worse than the best by so many messages, the best is given again. [tuned]"""
LONGEST_WINDOW = 12
"""A longer frame is decoded in windows of so many sub-slots. [trained]"""
WINDOW_HOP = 7
"""Those windows start so many sub-slots apart. [cost]"""
WINDOW_CONTEXT = 3
"""A window's first sub-slots lack their past, so this many stay as the window before decided them.
[tuned]"""
LEAST_ROW_SHARE = 0.5
"""A row is listed if it is likely to have this share of a message's codewords. [tuned]"""
FORECAST_LOADING = 1e-3
"""The share of a track's gain that is added to its covariance before that is inverted.
[rounding]"""

# Precision and size

SINGLE_PRECISION_PEAK = 4e3
"""Ψ⁻¹ loses a digit for each 10 dB. Single precision serves while the strongest codeword is under
this many times the noise. [rounding]"""
SINGLE_PRECISION_TOTAL = 5e4
"""And while all codewords together are under this many times the noise. [rounding]"""
LARGEST_DIRECT_INVERSE = 28
"""A batch of larger matrices is inverted by halves. [cost]"""
SMALL_BATCH = 2**14
"""Unless it has fewer entries than this in all. [cost]"""
LOW_RANK_LENGTH = 256
"""From this n0 on, Ψ of flat sub-slots is inverted in low rank. [cost]"""
FEW_CODEWORDS = 0.62
"""At any n0 it is, if no more codewords have a gain than this share of n0. [cost]"""
MOST_DIRECTIONS = 32
"""Users' spatial covariances are compared in so many of the window's strongest directions.
[cost]"""
MOST_ANTENNAS = 256
"""No matrix across more antennas than this is decomposed. [cost]"""
MOST_BEAMS = 128
"""The beams are formed from at most so many antennas. [cost]"""
MOST_MODEL_BEAMS = 1024
"""A channel model is not asked about a larger array. [cost]"""

# The channel model

DOPPLER_STEPS = 32
"""Atoms for each cycle a sub-slot of Doppler shift. [trained]"""
BLOCK_FADING_ATOMS = 16
"""Further atoms that stand still within a sub-slot. They serve block fading, and idle symbols
between sub-slots. [trained]"""
BLOCK_FADING_SHARE = 0.05
"""The prior weight of those atoms. [trained]"""
DOPPLER_SCALE = 0.15
"""The width of the prior Doppler spectrum, in cycles a sub-slot. [trained]"""
LARGEST_DOPPLER = 1.125
"""The largest Doppler shift or carrier offset on a grid, in cycles a sub-slot. [trained]"""
DOPPLER_FLOOR = 0.001
"""The floor of the prior Doppler spectrum, which reaches carriers that are far off. [trained]"""
EARLIEST_DELAY = -0.04
"""The earliest path, as a share of a symbol. [trained]"""
LATEST_DELAY = 0.2
"""The latest path, as a share of a symbol. The usual cyclic prefix is 0.07. [trained]"""
DELAY_SCALE = 0.04
"""The decay of the prior delay profile, as a share of a symbol. [trained]"""
DELAY_STEP = 0.16
"""The least spacing of the atoms' delays, in cycles across the band. [trained]"""
WIDEST_BAND = 48
"""A band of more subcarriers has more delays than the modes could hold, and counts as this wide.
[cost]"""
MOST_DELAYS = 40
"""The most delays that the atoms have. [cost]"""
FEWEST_MODES = 4
"""The fewest modes of a channel on a grid. [trained]"""
MOST_MODES = 11
"""The most modes of a channel on a grid. [cost]"""
POWER_OUTSIDE_MODES = 0.25
"""The power, over the noise, that all users together may have outside the modes. [tuned]"""
LEADING_MODES = 4
"""The modes that decide which nodes belong together. The others only serve to cancel. [trained]"""
PRIOR_SPECTRUM_SHARE = 0.02
"""Each update of the typical spectrum goes this far back to the prior. [trained]"""
TYPICAL_SPECTRUM_NODES = 30
"""The typical spectrum counts as so many nodes in its own update. [trained]"""
STRONG_USER_DISCOUNT = 0.3
"""When modes are fitted, a track's spectrum is divided by its gain to this power. [trained]"""

# Detect

FIRST_STEP_SIZE = 0.7
"""Before training, the step as a share of Newton's. [weights]"""
FIRST_PENALTY = 3.0
"""Before training, the soft threshold in standard deviations. [weights]"""
USUAL_CODEBOOK_SIZE = 4096
"""A larger codebook gets a higher threshold. [trained]"""
IDLE_CODEWORDS = 10
"""That threshold lets so many idle codewords through, as it would at the usual size. [trained]"""
MOST_EXPLAINED_SHARE = 0.9
"""The cap on γ·a, the share of what a codeword receives that its own gain explains. [trained]"""
MOST_ENTERING = 0.6
"""One step lets in at most so many codewords for each row of a sub-slot. [trained]"""
FLOOR_EXPONENT = 1.3
"""The white floor is multiplied by the residual's level to this power, which speeds it up.
[trained]"""
FLOOR_EXPONENT_UP_TO = 3
"""Above this level the exponent is 1, or the floor would overshoot. [trained]"""
QUIETEST_LEVEL = 0.35
"""A residual below this share of the floor is rounding, as in a device's own file, and no noise.
[tuned]"""
MEDIAN_CODEWORDS = 1024
"""So many codewords fix the median of the residual's level well enough. [cost]"""
QUIET_DIRECTION_WEIGHT = 0.25
"""The weight of a direction that holds nothing but noise, beside one that is full of users.
[trained]"""
LOWEST_NOISE = 0.01
"""The floor may fall to this share of the stated noise. [tuned]"""
BULK_QUARTILE = 0.85
"""The lower quartile of white noise's eigenvalues lies about this times √(M / samples) under their
mean. [theory]"""
SPARED_USER_SNR = 3.0
"""No direction is damped so far that a lone user in it would fall under this SNR. [trained]"""
BURST_LOUDNESS = 2.5
"""A direction that is so much louder in one sub-slot than in most, and than noise, is an
interferer's. [tuned]"""
MOST_BURSTS = 4
"""The most such directions in one sub-slot. [cost]"""
BURST_CODEWORD_MATCH = 2.5
"""But it is a user's if its waveform matches a codeword this many times as well as chance allows.
[tuned]"""
BURST_CODEWORD_SHARE = 0.3
"""Or if one codeword holds this share of its waveform. [tuned]"""
BURST_USER_SHARE = 0.4
"""Or if it holds this share of a tracked user. Users who share a direction can all be missed in one
sub-slot, and with that direction damped, any codeword would seem to fit their predictions.
[tuned]"""

# Observe

OUTSTANDING_EXCESS = 3.0
"""A codeword stands out from this many standard deviations on. [trained]"""
SPARE_NODES = 20
"""A sub-slot has so many free nodes more than codewords that stand out, for each unit of effort.
[trained]"""
MOST_FREE_NODES = 640
"""The most free nodes of a sub-slot. [cost]"""
MOST_SEARCHES = 256
"""The most searches of a codebook along a track's prediction, in one layer. [cost]"""
MOST_SEARCHED_WORDS = 2**24
"""The most codewords that those go through together. [cost]"""
SEARCH_CHUNK = 2**19
"""So many of their scores are held at once. [cost]"""
UNSEARCHED_FROM = 0.98
"""No other codeword is sought for a node of this probability. [trained]"""
LEAST_DOUBT = 0.01
"""Nor where a search is worth less than this. [trained]"""
SEARCHED_WEIGHT = 1.3
"""A codeword's score along a track counts this many times as much as an excess of energy.
[trained]"""
NODES_FOR_EACH_FIND = 0.7
"""Each codeword that a search brings up adds so many free nodes. [trained]"""
CLEAR_LEAD = 0.7
"""In a stream, a first guess must lead the next codeword by so many standard deviations. [tuned]"""
AS_PREDICTED = 0.5
"""And it must have the predicted amplitude within so many nepers. [tuned]"""
LEAST_NOISE_LEVEL = 0.6
"""A snapshot's noise is scaled by the residual's level, but by no less than this. [trained]"""
LEAST_SNAPSHOT_NOISE = 0.3
"""Nor does it fall under this share of the white floor. [trained]"""
ROUNDING_ULPS = 300
"""The difference of two large covariances keeps so many units of their last place. [rounding]"""

# Link

SHORTLIST = 7
"""Each end of a cut asks for so many pairs to be scored. [trained]"""
PACKET_SHORTLIST = 24
"""For packets it asks for up to so many, since check bits can confirm an unlikely link. [tuned]"""
CLOSE_RIVAL = 0.4
"""But only for those whose rough score is this close to its best. [tuned]"""
SHORTEST_LIST = 2
"""It asks for so many if its link is sure, or if it does not stand out. [trained]"""
SURE_LINK = 0.995
"""A link of this probability is sure. [trained]"""
SHORTLIST_WEIGHTS = (0.6, 0.5, 0.6, 0.8, -0.12)
"""In the rough score that ranks pairs: |cos| and Re cos of the forecasts, the likeness of the
spatial covariances and of the beams, and the gap in log gain. [trained]"""
SURE_END_PENALTY = 0.1
"""That score is lower by this for each end that has a sure link. [trained]"""
NO_RIVAL = -20.0
"""The log-likelihood ratio that stands in for the rival of a pair without one. [trained]"""
LARGEST_FEATURE = 8
"""Features are clipped at this size. [trained]"""
LINEAR_NATS = 10
"""The scores that the link may add grow only logarithmically beyond so many nats. [trained]"""
WHOLE_EXCHANGE_RANGE = (-40, 10)
"""Those of exchanging two whole sides are clipped to this range first. [trained]"""
LINK_ROUNDS = 3
"""Rounds of scoring and competition. [weights]"""
LINK_MESSAGE_WIDTH = 16
"""The size of what a pair tells its nodes in each round. [weights]"""
SINKHORN_STEPS = 14
"""Steps of Sinkhorn's iteration in each round. [trained]"""
LARGEST_LINK_SCORE = 22.0
"""Scores saturate here before they compete, so that their exponentials can be added. [rounding]"""
LEAST_LINK_PROBABILITY = 0.2
"""A link is made from this probability on, if it is the best of both its ends. [trained]"""
MOST_LOG_UNSEEN = 7
"""The cap on ln of the number of users who are expected without a node. [trained]"""
MOST_LONE_TRACKS = 16
"""The most unlinked nodes that become tracks, to be searched along. [trained]"""
LEAST_LONE_PROBABILITY = 0.05
"""How likely those must be. [trained]"""
MOST_WANTED = 6
"""So many held codewords of a sub-slot get a second node, since they fit a loose end. [trained]"""
LEAST_WANTED_LOG_ODDS = -4.0
"""How well those must fit. [trained]"""
BEAM_SMOOTHING = (0.7, 2.0)
"""The standard deviations, in beams, of the two windows that smooth a spectrum. [trained]"""
LEAST_BEAM_POWER = 1e-6
"""A beam counts as at least this share of the mean power. [trained]"""
BEAM_NETWORK_WIDTH = 24
"""The size of the network that forecasts a beam. [weights]"""

# Verify. The list search has its own constants, beside its equations.

CLEAR_CONFIDENCE = 0.9
"""A row of this confidence that fails its checks is taken for another cell's, or for no packet.
[tuned]"""
MOST_AFTER_FAILING = 0.97
"""No node of such a row is more likely than this, so that all are looked at again. [tuned]"""
USERS_LEFT_TO_THE_NEXT_LAYER = 2.5
"""So many users are not searched for in a layer whose own links have found a message. [cost]"""
THOROUGH_EFFORT = 2
"""At this effort, after the first layer without progress, the search tries all that it can.
[cost]"""

# Smooth

MISSING_SNAPSHOT_NOISE = 1e3
"""Where a track has no node, its snapshot has this many times its gain as noise. [rounding]"""
SPECTRUM_SHRINKAGE = 0.1
"""A refit of a track's spectrum goes this far back to the typical one. [trained]"""
OWN_SPECTRUM_SNR = 100.0
"""At this SNR it goes half as far. [trained]"""
REFIT_RANGE = (0.02, 30)
"""The least and the largest factor on an atom's weight in one refit. [trained]"""
LEAST_TRACK_GAIN = 0.02
"""A track's gain stays above this share of the white floor. [trained]"""
MODE_GROUPS = (LEADING_MODES, 6, 8, MOST_MODES)
"""The cost of smoothing is cubic in the modes, so tracks are grouped by which of these numbers they
need. [cost]"""
VISIBLE_MODE = 0.1
"""A mode is needed from this share of its snapshots' noise on. [tuned]"""
COLLIDED_NOISE = 4
"""A snapshot with so many times the noise of its track's clearest does not count for the gain.
[tuned]"""

# Aliases of sorted DFT rows

ALIAS_SHARE = 0.3
"""An offset of the index is an alias if this much of its waveform lies in the modes of a typical
channel. [tuned]"""
MOST_ALIASES = 12
"""The most such offsets. [cost]"""
MOST_ALIAS_CYCLES = 3
"""Offsets up to this also stand for a carrier that is as many cycles a sub-slot off. [tuned]"""
ALIAS_TEMPERATURE = 1.5
"""The rough part of a channel is only known approximately, so its log-likelihood is divided by
this. [tuned]"""
ALIAS_COMPONENTS = 3
"""So many principal components of a track's channel are judged. [cost]"""
ALIAS_SHAPES = 24
"""A plausible channel lies in so many shapes, and all others count as equally unlikely. [cost]"""
EARLIEST_PATH = -0.2
"""Paths rarely come earlier than this, in cycles across the band. [tuned]"""
PATH_DECAY = 3.0
"""And they fade out over so many cycles. [tuned]"""
LEAST_MOVED_LENGTH = 5
"""Only a track of so many nodes moves to another offset. [tuned]"""
LEAST_MOVE_PROBABILITY = 0.9
"""And only if that offset is this likely. [tuned]"""
MOVED_PROBABILITY = 0.8
"""A track that has moved is no more likely than this, so that it is linked anew. [tuned]"""
