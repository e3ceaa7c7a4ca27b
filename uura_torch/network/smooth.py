"""Smooth: a track's channel as a Gaussian process with a spectrum of its own.

A track's snapshots are CN(0, C ⊗ I) with C = R + blockdiag(N), for the covariance R of its spectrum
and the snapshots' noise N.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from uura_torch.layers.state import map_tensors
from uura_torch.maths.eigen import eigh
from uura_torch.model.codebook import abs2
from uura_torch.network import thresholds
from uura_torch.network.precision import inverse_root, inverted
from uura_torch.network.spectra import Modes
from uura_torch.network.state import Clutter, Gaussian, along_tracks


def snapshots_along(snapshots: Gaussian, members: Tensor, gains: Tensor) -> Gaussian:
    """The nodes' ``snapshots`` along tracks, with one that says nothing where a track has none."""
    mean, cov = (along_tracks(part, members) for part in snapshots)
    vague = (thresholds.MISSING_SNAPSHOT_NOISE * gains[:, None] * (members < 0))[..., None].expand(
        *cov.shape[:3]
    )
    return Gaussian(mean, cov + vague.diag_embed())


def _diagonal_blocks(matrices: Tensor, num_slots: int) -> Tensor:
    """``[P, L·D, L·D]`` to each sub-slot's own block, ``[P, L, D, D]``."""
    blocks = matrices.unflatten(2, (num_slots, -1)).unflatten(1, (num_slots, -1))
    return blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1)


def _observed(prior: Tensor, noise: Tensor, level: Tensor | None = None) -> Tensor:
    """C ``[P, L·D, L·D]`` from R ``[P, L, D, L, D]``, which may be scaled by ``level [P]``."""
    total = prior.clone() if level is None else prior * level.view(-1, 1, 1, 1, 1)
    total.diagonal(dim1=1, dim2=3).add_(noise.movedim(1, -1))
    return total.flatten(3).flatten(1, 2)


def from_the_past(prior: Tensor, snapshots: Gaussian) -> tuple[Gaussian, Tensor]:
    """Each sub-slot's channel as the earlier ones predict it, and its mean given itself too.

    This is a Kalman filter in closed form, for the ``prior [P, L, D, L, D]`` and ``snapshots [P, L,
    ...]``.
    """
    x, noise = snapshots
    root = inverse_root(_observed(prior, noise))
    block = _diagonal_blocks(root, x.shape[1])
    spread = inverted(block.mH @ block)
    pull = block.mH @ (root @ x.flatten(1, 2)).view_as(x)
    return Gaussian(x - spread @ pull, spread - noise), x - noise @ pull


def from_the_others(inverse: Tensor, weighted: Tensor, snapshots: Gaussian) -> Gaussian:
    """Each sub-slot's channel as all the others predict it, from G = C⁻¹ and G times the data."""
    x, noise = snapshots
    spread = inverted(_diagonal_blocks(inverse, x.shape[1]))
    return Gaussian(x - spread @ weighted.view_as(x), spread - noise)


def _own_directions(
    prior: Tensor, inverse: Tensor, weighted: Tensor, effective_antennas: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The directions ``[P, R, M]`` in which a track is stronger than independent antennas allow.

    Also how many they are, and by what factors ``[P, 2]`` they and the rest differ from the mean.
    """
    count = weighted.shape[-1]
    prior = prior.flatten(3).flatten(1, 2)
    transfer = prior @ inverse
    first = transfer.diagonal(dim1=1, dim2=2).real.sum(1, True).clamp(min=1e-6)
    second = (transfer * transfer.mT).real.sum((1, 2))[:, None].clamp(min=1e-9)
    # Only the span of the snapshots can hold a direction, and it may be the smaller space. But it
    # has no gradient where a snapshot is missing.
    smaller = count > weighted.shape[1] and not weighted.requires_grad
    span = torch.linalg.qr(weighted.mH).Q if smaller else None
    within = weighted if span is None else weighted @ span
    gram = within.mH @ (prior @ within)
    values, vectors = eigh(gram.where(gram.isfinite(), 0))
    vectors = vectors if span is None else span @ vectors
    values = values * count / values.sum(1, True).clamp(min=1e-20)
    own = (
        values
        > (1 + (effective_antennas * second).sqrt() / first) ** 2 * count / effective_antennas
    )
    number = own.sum(1)
    inside = ((1 + (values - 1) * first / second) * own).sum(1).clamp(max=count)
    levels = torch.stack(
        [(inside + 1) / (number + 1), (count - inside + 0.3) / (count - number + 0.3)], 1
    )
    most = max(int(number.max()), 1)
    return (vectors * own[:, None])[..., -most:].mH, number, levels


def _needed_modes(modes: Modes, spectra: Tensor, noise: Tensor) -> Tensor:
    """``[P]``: up to which mode each track shows in its snapshots' ``noise [P, L, D]``."""
    variances = spectra.flatten(1) @ abs2(modes.coefficients).flatten(0, 1)
    numbers = torch.arange(1, noise.shape[2] + 1, device=noise.device)
    return (numbers * (variances > thresholds.VISIBLE_MODE * noise.amin(1))).amax(1)


class Smooth(nn.Module):
    """Fits each track's spectrum, and predicts each of its sub-slots from the others."""

    def refit(
        self, modes: Modes, spectra: Tensor, forms: tuple[Tensor, Tensor], clutter: Clutter
    ) -> Tensor:
        """One step w ← w·b/a up the likelihood, and a small one back to the typical shape."""
        a, b = modes.forms(torch.cat(forms)).clamp(min=1e-25).chunk(2)
        spectra, floor = spectra * (b / a).clamp(*thresholds.REFIT_RANGE), clutter.floor.mean()
        gains = spectra.sum((1, 2), True)
        weight = thresholds.SPECTRUM_SHRINKAGE / (1 + gains / (thresholds.OWN_SPECTRUM_SNR * floor))
        return torch.lerp(spectra, gains * clutter.spectrum, weight) * (
            thresholds.LEAST_TRACK_GAIN * floor / gains
        ).clamp(min=1)

    own_directions = staticmethod(_own_directions)

    def _predicted(
        self,
        modes: Modes,
        spectra: Tensor,
        snapshots: Gaussian,
        space: list[Tensor],
        clutter: Clutter,
    ) -> tuple[Tensor, Gaussian]:
        """The refitted ``spectra``, and the prediction in the modes of ``snapshots [P, L, ...]``.

        A track's own directions at the array, as ``space`` has them, are smoothed apart from the
        rest.
        """
        (x, noise), (directions, number, levels) = snapshots, space
        _, num_slots, depth, count = x.shape
        prior, data = modes.covariance(spectra, num_slots, depth), x.flatten(1, 2)
        own = data @ directions.mH @ directions
        parts = [
            (data - own, 1 - number / count, levels[:, 1]),
            (own, number / count, levels[:, 0]),
        ]
        terms = []
        for part, share, level in parts[: 1 + bool(number.any())]:
            inverse = inverted(_observed(prior, noise, level))
            weighted = inverse @ part
            mean, cov = from_the_others(inverse, weighted, Gaussian(part.view_as(x), noise))
            measured = (weighted * (level / count)[:, None, None]) @ weighted.mH
            expected = inverse * (share * level)[:, None, None]
            terms.append((mean, cov * share[:, None, None, None], expected, measured))
        mean, cov, expected, measured = (
            sum(each[1:], each[0]) for each in zip(*terms, strict=True)
        )
        forms = expected.reshape(prior.shape), measured.reshape(prior.shape)
        # Modes that do not show keep their prior.
        rest = len(modes.shapes) - depth
        unseen = modes.covariance(spectra, 1, depth + rest)[:, :, depth:, 0, depth:]
        cov = pad(cov, (0, rest, 0, rest)) + pad(unseen, (depth, 0, depth, 0))
        return self.refit(modes, spectra, forms, clutter), Gaussian(pad(mean, (0, 0, 0, rest)), cov)

    def forward(
        self,
        modes: Modes,
        spectra: Tensor,
        snapshots: Gaussian,
        clutter: Clutter,
        all_modes: bool = False,
    ) -> tuple[Tensor, Gaussian]:
        """The tracks' new ``spectra [P, V, T]``, and each sub-slot's prediction ``[P, L, ...]``.

        Unless ``all_modes`` is set, a track is only smoothed in the modes that show in its noise.
        """
        x, noise = snapshots.leading(thresholds.LEADING_MODES)
        prior = modes.covariance(spectra, *x.shape[1:3])
        inverse = inverted(_observed(prior, noise))
        weighted = inverse @ x.flatten(1, 2)
        space = self.own_directions(prior, inverse, weighted, clutter.whitener.effective_antennas)
        forms = inverse.view_as(prior), (weighted @ weighted.mH / x.shape[-1]).view_as(prior)
        spectra = self.refit(modes, spectra, forms, clutter)

        # The cost is cubic in the modes, so tracks are grouped by how many they need.
        depths = spectra.new_tensor(thresholds.MODE_GROUPS).long()
        needed = _needed_modes(modes, spectra, snapshots.variance)
        needed = needed + len(modes.shapes) * all_modes
        groups = (needed[:, None] > depths[:-1]).sum(1)
        by_group = []
        for group in groups.unique().tolist():
            rows = groups == group
            own = Gaussian(
                *(part[rows] for part in snapshots.leading(thresholds.MODE_GROUPS[group]))
            )
            by_group.append(
                self._predicted(modes, spectra[rows], own, [x[rows] for x in space], clutter)
            )
        places = groups.argsort(stable=True).argsort()
        prediction = map_tensors(
            lambda *parts: torch.cat(parts)[places], *(own for _, own in by_group)
        )
        return torch.cat([own for own, _ in by_group])[places], prediction
