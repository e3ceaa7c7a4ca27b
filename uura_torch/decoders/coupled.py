"""The paper's baseline CURA: list each sub-slot's codewords, and stitch them by a tree code."""

import statistics
from typing import Any, NamedTuple

from torch import Tensor

from uura_torch.decoders.base import Decoder, Estimate, Report, SubSlot, nothing_yet
from uura_torch.detectors.counting import strongest
from uura_torch.detectors.ml import MLDetector
from uura_torch.errors import ConvergenceWarning, InputError, UuraWarning
from uura_torch.list_search.beam import Prefixes
from uura_torch.model.tree_code import PAPER_PARITY, TreeCode
from uura_torch.support.checks import as_choice, as_count, as_positive

# Wrong paths die out as long as a list holds well under 2^parity codewords.
_LIST_SHARE = 0.4


class Tree(NamedTuple):
    """The partial messages that satisfy every check so far."""

    code: TreeCode
    paths: Prefixes
    log_gain_sum: Tensor
    notices: tuple[UuraWarning, ...]


class CoupledDecoder(Decoder[Tree]):
    """The list search without scores; messages appear with the last sub-slot, check bits included.

    ``detector`` is ``ml`` or the paper's ``energy`` (matched-filter energy less the noise). A
    sub-slot's list holds the codewords whose gain at power 1 exceeds ``threshold`` (in noise
    variances), or else the ``list_size`` strongest. Beyond ``max_paths`` the weakest paths are
    dropped, with a warning.
    """

    def __init__(
        self,
        num_active: int | None,
        *,
        parity: Any = PAPER_PARITY,
        detector: str = "ml",
        threshold: float | None = None,
        list_size: int | None = None,
        max_paths: int = 100_000,
    ) -> None:
        super().__init__(num_active)
        self.parity = parity
        self.detector = as_choice("detector", detector, ("ml", "energy"))
        self.threshold = None if threshold is None else as_positive("threshold", threshold)
        self.list_size = None if list_size is None else as_count("list_size", list_size, 1)
        self.max_paths = as_count("max_paths", max_paths, 1, 10**7)

    def _list(self, slot: SubSlot, code: TreeCode) -> tuple[Tensor, Tensor]:
        observation = slot.observation()
        if self.detector == "ml":
            gamma = MLDetector()(observation)
        else:
            gamma = (slot.codebook.correlation_energy(observation.samples) - 1).clamp(min=0)
        if self.threshold is not None:
            return gamma, (gamma > self.threshold * slot.codeword_power()).nonzero()[:, 0]
        affordable = int(_LIST_SHARE * 2 ** statistics.median_low(code.parity[1:] or [0]))
        return gamma, strongest(gamma, self.list_size or max(affordable, self.num_active or 1))

    def step(self, state: Tree | None, slot: SubSlot) -> tuple[Tree, Report]:
        if state is None:
            code = TreeCode(slot.codebook.num_bits, self.parity)
            state = Tree(code, Prefixes.empty(code, slot.y.device), slot.y.real.new_zeros(1), ())
        code, paths, log_gain_sum, notices = state
        if (position := paths.indices.shape[1]) == len(code.parity):
            raise InputError(f"the tree code has only {position} sub-blocks; set parity to match y")
        gamma, listed = self._list(slot, code)
        parents, children, truncated = paths.branches(code, listed, self.max_paths, log_gain_sum)
        if truncated:
            text = f"the tree decoder kept only {self.max_paths} paths (max_paths)"
            notices = (ConvergenceWarning(text),)
        log_gain_sum = log_gain_sum[parents] + slot.log_gains(gamma, listed)[children]
        paths = paths.extended(code, parents, listed[children])
        return Tree(code, paths, log_gain_sum, notices), Report(gamma)

    def read(self, state: Tree) -> Estimate:
        num_slots = state.paths.indices.shape[1]
        if num_slots < len(state.code.parity):
            return nothing_yet(state.log_gain_sum, num_slots)
        order = state.log_gain_sum.argsort(descending=True)[: self.num_active]
        # Paths that begin alike are nearly always one true message and its false branches.
        _, group, sizes = state.paths.indices[:, :3].unique(
            dim=0, return_inverse=True, return_counts=True
        )
        gains = (state.log_gain_sum[order] / num_slots).exp()
        return Estimate(
            state.paths.indices[order], gains, 1 / sizes[group[order]].double(), state.notices
        )

    def finish(self, state: Tree) -> Estimate:
        if state.paths.indices.shape[1] < len(state.code.parity):
            raise InputError(
                f"the tree code has {len(state.code.parity)} sub-blocks but the frame only "
                f"{state.paths.indices.shape[1]}; 'coupled' needs a tree-coded frame and its parity"
            )
        return self.read(state)
