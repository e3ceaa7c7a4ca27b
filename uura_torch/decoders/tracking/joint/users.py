"""The list of messages, and what each user's sub-slots say about each other.

With a user's snapshots x stacked over the sub-slots, x ~ CN(0, C) for C = R + blockdiag(noise).
All that is here follows from the inverse and the Cholesky factors of that small matrix.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.tracking.joint.density import (
    Expected,
    Seen,
    cholesky,
    diagonal,
    energy,
    inverse,
    whitened,
)
from uura_torch.decoders.tracking.joint.spectra import Atoms
from uura_torch.decoders.tracking.rows import at
from uura_torch.decoders.tracking.settings import COMPONENTS
from uura_torch.layers.state import map_tensors
from uura_torch.model.messages import ERASED

_LEAST_TRUST = 3e-3


class Users(NamedTuple):
    """K hypothesised users in L sub-slots."""

    indices: Tensor
    """``[K, L]``, -1 where a user has no codeword."""
    trust: Tensor
    """``[K, L]``: the probability that the codeword is the user's own."""
    seen: Seen
    """``[K, L]``: what each codeword shows of the user, with all others cancelled."""
    spectra: Tensor
    """``[K, Θ, J]``; each sums to its user's gain."""

    @classmethod
    def unseen(cls, spectra: Tensor, num_slots: int, depth: int, num_antennas: int) -> "Users":
        """Users that have no codeword anywhere yet."""
        trust = spectra.new_zeros(len(spectra), num_slots)
        values = trust.new_zeros(*trust.shape, depth, num_antennas, dtype=torch.complex128)
        noise = torch.eye(depth).to(values).repeat(*trust.shape, 1, 1)
        return cls(torch.full_like(trust, ERASED).long(), trust, Seen(values, noise), spectra)

    def write(
        self,
        rows: Tensor | slice,
        position: int,
        indices: Tensor,
        trust: Tensor | float,
        seen: Seen,
    ) -> None:
        """Replace some users' choice in one sub-slot."""
        fields = self.indices, self.trust, *self.seen
        for field, column in zip(fields, (indices, trust, *seen), strict=True):
            field[rows, position] = column

    def widened(self, depth: int) -> "Users":
        """The users in ``depth`` modes. The new ones are unknown until they are next heard."""
        _, num_slots, known, num_antennas = self.seen.values.shape
        seen = Users.unseen(self.spectra, num_slots, depth, num_antennas).seen
        seen.noise.mul_(self.gains[:, None, None, None] / _LEAST_TRUST**2)
        seen.values[:, :, :known], seen.noise[:, :, :known, :known] = self.seen
        return self._replace(seen=seen)

    def leading(self, count: int, atoms: Atoms) -> "Users":
        """The users in the first ``count`` modes, with the others taken as interference."""
        (values, noise), lead, tail = self.seen, slice(count), slice(count, None)
        if count >= noise.shape[-1]:
            return self
        total = noise[..., tail, tail] + atoms.within(self.spectra)[:, None, tail, tail]
        gain = noise[..., lead, tail] @ inverse(total)
        values = values[..., lead, :] - gain @ values[..., tail, :]
        noise = noise[..., lead, lead] - gain @ noise[..., tail, lead]
        return self._replace(seen=Seen(values, noise))

    @property
    def gains(self) -> Tensor:
        """``[K]``."""
        return self.spectra.sum((1, 2))


def windows(num_slots: int, span: int) -> Iterator[tuple[slice, slice]]:
    """Overlapping runs of sub-slots, each with the part of itself that it predicts."""
    done = 0
    while done < num_slots:
        start = min(max(done - span // 4, 0), max(num_slots - span, 0))
        stop = min(start + span, num_slots)
        upto = stop if stop == num_slots else stop - span // 4
        yield slice(start, stop), slice(done - start, upto - start)
        done = upto


class Course:
    """The users' snapshots in one run of sub-slots, under their spectra."""

    def __init__(self, users: Users, atoms: Atoms, run: slice) -> None:
        (self.values, noise), trust = at(users.seen, run), users.trust[:, run]
        self.shape = self.values.shape[:3]
        self._prior = atoms.covariance(users.spectra, trust.shape[1])
        self.total = self._prior.clone()
        # A snapshot is the user's own with probability t, and else one of like power. Divided by
        # t it is unbiased, and has this much more noise.
        scale = 1 / trust.clamp(min=_LEAST_TRUST)[..., None, None]
        self.values = self.values * (scale * (trust > 0)[..., None, None])
        self.noise = noise + (scale.square() - 1) * (noise + self.total[:, None, 0, :, 0])
        self.total.diagonal(dim1=1, dim2=3).add_(self.noise.permute(0, 2, 3, 1))

    def _square(self, blocks: Tensor) -> Tensor:
        return blocks.flatten(3).flatten(1, 2)

    def _blocks(self, matrices: Tensor) -> Tensor:
        """The diagonal blocks, ``[K, L, D, D]``."""
        blocks = matrices.unflatten(2, self.shape[1:]).unflatten(1, self.shape[1:])
        return blocks.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)

    @cached_property
    def _factor(self) -> Tensor:
        return cholesky(self._square(self.total))

    @cached_property
    def _solved(self) -> tuple[Tensor, Tensor]:
        """C⁻¹ and C⁻¹x."""
        precision = self._factor.cholesky_inverse() if self.shape[0] else self._factor
        return precision, precision @ self.values.flatten(1, 2)

    def statistics(self, atoms: Atoms) -> tuple[Tensor, Tensor]:
        """Each atom's a = φᴴC⁻¹φ and b = ‖φᴴC⁻¹x‖² / M. The cost's gradient in w is a - b."""
        precision, filtered = self._solved
        measured = filtered @ filtered.mH / filtered.shape[-1]
        return atoms.forms(precision.reshape(self.total.shape)), atoms.forms(
            measured.view(self.total.shape)
        )

    def cost(self) -> Tensor:
        """-ln p(x) on independent antennas, ``[K]``."""
        rows = whitened(self._factor, self.values.flatten(1, 2))
        return (energy(rows) + 2 * rows.shape[-1] * diagonal(self._factor).log()).sum(1)

    @cached_property
    def _components(self) -> Tensor:
        """F, ``[K, L, D, r]``: the strongest columns of a square root of R."""
        values, vectors = torch.linalg.eigh(self._square(self._prior).to(torch.complex64))
        root = vectors[..., -COMPONENTS:] * values[:, None, -COMPONENTS:].clamp(min=0).sqrt()
        return root.to(self.values).unflatten(1, self.shape[1:])

    def given_others(self, part: slice, spatial: bool) -> Expected:
        """What all other sub-slots say about each one in ``part``."""
        precision, filtered = self._solved
        total = inverse(self._blocks(precision)[:, part])
        error = total @ filtered.view_as(self.values)[:, part]
        found = Expected(self.values[:, part] - error, total - self.noise[:, part])
        if not spatial:
            return found
        # With h = Fu, the rows of E[u] are samples of T. Each sub-slot's own part is taken out.
        root = self._components.flatten(1, 2)
        weighted = precision @ root
        own = weighted.view_as(self._components)[:, part]
        rows = (root.mH @ filtered)[:, None] - own.mH @ error
        samples = (root.conj() * weighted).real.sum((1, 2))[:, None]
        return found.with_samples(rows, samples - (own.conj() * (total @ own)).real.sum((2, 3)))

    def given_side(self, part: slice, future: bool, spatial: bool) -> Expected:
        """What the sub-slots before each one in ``part`` say about it, or those after it."""

        def ordered(field: Tensor) -> Tensor:
            return field.flip(1) if future else field

        def innovations(field: Tensor) -> Tensor:
            return whitened(factor, ordered(field).flatten(1, 2)).view_as(field)

        factor = cholesky(self._square(self.total.flip(1, 3))) if future else self._factor
        rows, blocks = innovations(self.values), self._blocks(factor)
        mean, total = self.values - ordered(blocks @ rows), ordered(blocks @ blocks.mH)
        found = Expected(mean[:, part], (total - self.noise)[:, part])
        if not spatial:
            return found
        weights = innovations(self._components)
        steps = weights.mH @ rows, energy(weights).sum(-1)
        return found.with_samples(*(ordered(x.cumsum(1) - x)[:, part] for x in steps))


class Courses:
    """A :class:`Course` for each window of the frame."""

    def __init__(self, users: Users, atoms: Atoms) -> None:
        runs = windows(users.trust.shape[1], atoms.span)
        self.parts = [(Course(users, atoms, run), part) for run, part in runs]
        self.atoms = atoms

    def expected(self, past: bool = True, future: bool = True, spatial: bool = False) -> Expected:
        """``[K, L]``: each sub-slot given the others on the chosen sides."""
        found = [
            course.given_others(part, spatial)
            if past and future
            else course.given_side(part, future, spatial)
            for course, part in self.parts
        ]
        return map_tensors(lambda *fields: torch.cat(fields, 1), *found)

    def ratios(self) -> Tensor:
        """b/a of each atom: the factor by which the data ask for more of it."""
        found = (course.statistics(self.atoms) for course, _ in self.parts)
        expected, measured = (torch.stack(each).sum(0) for each in zip(*found, strict=True))
        return (measured / expected).nan_to_num(1).clamp(1e-3, 1e3)

    def cost(self) -> float:
        """-ln p of all snapshots on independent antennas."""
        return sum(float(course.cost().sum()) for course, _ in self.parts)
