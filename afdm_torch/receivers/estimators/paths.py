"""Channel estimation as a few discrete paths."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.operators.base import energy
from afdm_torch.receivers.estimators.base import BasisEstimator
from afdm_torch.receivers.estimators.basis import Basis
from afdm_torch.receivers.estimators.likelihood import Likelihood, Posterior
from afdm_torch.receivers.estimators.pursuit import pursue, ridge_solve, vertex
from afdm_torch.support import checks, modes

# Passes over the latest paths, after each new one. More part close Dopplers better, at a fit each.
_REFINEMENTS, _REFINED_PATHS = 2, 6


class PathEstimator(BasisEstimator):
    """Finds paths one by one, refines each one's Doppler, and fits all gains by least squares.

    It stops when no peak of what remains stands out of the noise, so it is not told the number
    of paths. What those paths leave out is estimated as `BEMEstimator` would, at its own power;
    so is the whole channel, where that explains the frame better than the paths do.

    Args:
        threshold: how many times the noise's mean a peak must reach.
        max_paths: default: one for each delay and whole Doppler.
    """

    name = "paths"

    def __init__(
        self,
        rounds: int = 0,
        threshold: float = 6.0,
        max_paths: int | None = None,
        extra_rounds: int | None = None,
        restarts: int = 16,
    ) -> None:
        super().__init__(rounds, extra_rounds, restarts)
        self.threshold = checks.positive("threshold", threshold)
        self.max_paths = max_paths and checks.whole("max_paths", max_paths, 1, checks.MAX_PATHS)

    @modes.no_derivative()
    def fit(self, seen: Likelihood, basis: Basis) -> tuple[Tensor, Tensor]:
        cells = basis.delays * (2 * int(basis.max_doppler + 0.5) + 1)
        root = basis.even_root()
        even = seen.posterior(root)
        paths = _pursued(seen, basis, self.threshold, self.max_paths or cells)
        rest = seen.remainder(paths.mean, root)
        sparse = paths.evidence + rest.evidence > even.evidence
        return (
            torch.where(sparse[:, None], paths.mean + rest.mean, even.mean),
            torch.where(sparse, paths.error + rest.error, even.error),
        )


def _pursued(seen: Likelihood, basis: Basis, threshold: float, most: int) -> Posterior:
    batch, unknowns = seen.matched.shape
    strength = basis.strength(seen.blocks(len(basis.powers)))
    # Paths too weak to be found are part of the error.
    floor = len(strength[0]) * threshold / 8 / strength.mean((1, 2))
    found = Posterior(
        torch.zeros_like(seen.matched), torch.ones_like(floor), torch.zeros_like(floor)
    )
    atoms, gains = seen.matched.new_zeros(batch, unknowns, 0), seen.matched.new_zeros(batch, 0)
    # A Doppler is one more real unknown beside the gain's two, and a place has its price too.
    freedom, cells = 1.5 if basis.fractional else 1, len(strength[0]) * (2 * basis.max_doppler + 1)
    start = _PathSearch.of(basis, threshold, seen, strength, atoms, gains)
    for count, (frames, search) in enumerate(pursue(start, most), 1):
        mean, error, evidence = search.seen.posterior(search.atoms / count**0.5)
        volume = torch.linalg.vecdot(mean, search.seen.matched).real - evidence
        price = (freedom - 1) * volume + count * math.log(cells) - math.lgamma(count + 1)
        found.mean[frames], found.evidence[frames] = mean, evidence - price
        found.error[frames] = freedom * error + floor[frames]
    return found


@dataclass(frozen=True)
class _PathSearch:
    """A `Search` for paths at whole delays. `atom` is the one that would come next."""

    basis: Basis
    threshold: float
    seen: Likelihood
    strength: Tensor
    atoms: Tensor
    atom: Tensor
    goes_on: Tensor

    @classmethod
    def of(
        cls,
        basis: Basis,
        threshold: float,
        seen: Likelihood,
        strength: Tensor,
        atoms: Tensor,
        gains: Tensor,
    ) -> "_PathSearch":
        atom, peak = _strongest(seen, basis, strength, (atoms * gains[:, None]).sum(2))
        return cls(basis, threshold, seen, strength, atoms, atom, peak > threshold)

    def __getitem__(self, frames: Tensor) -> "_PathSearch":
        seen = Likelihood(self.seen.gram[frames], self.seen.matched[frames])
        own = (part[frames] for part in (self.strength, self.atoms, self.atom, self.goes_on))
        return _PathSearch(self.basis, self.threshold, seen, *own)

    def extended(self) -> "_PathSearch":
        seen, basis, atoms = self.seen, self.basis, torch.cat([self.atoms, self.atom[..., None]], 2)
        gains, count = _gains(seen, atoms), atoms.shape[2]
        for _ in range(_REFINEMENTS if count > 1 and basis.fractional else 0):
            # Only the last few, or the number of fits would grow as count².
            for path in range(max(0, count - _REFINED_PATHS), count):
                others = (atoms * gains[:, None]).sum(2) - atoms[..., path] * gains[:, path, None]
                atoms[..., path] = _strongest(seen, basis, self.strength, others)[0]
                gains = _gains(seen, atoms)
        return self.of(basis, self.threshold, seen, self.strength, atoms, gains)


def _strongest(
    seen: Likelihood, basis: Basis, strength: Tensor, explained: Tensor
) -> tuple[Tensor, Tensor]:
    """The unit path that best matches what `explained` leaves, and its power over the noise's."""
    batch, delays, grid = strength.shape
    rest = seen.unexplained(explained)
    scores = energy(rest.view(batch, delays, -1) @ basis.tones.mH) / strength
    peak, cell = scores.flatten(1).max(1)
    delay, tone = cell // grid, basis.tones[cell % grid]
    if grid >= 3 and basis.fractional:
        # Between grid points: the vertex of a parabola through the scores, and the tone there.
        around = (cell % grid).clamp(1, grid - 2)[:, None] + torch.arange(-1, 2, device=cell.device)
        offset = vertex(*scores.flatten(1).gather(1, delay[:, None] * grid + around).split(1, 1))
        weights = torch.cat(
            [offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2], 1
        )
        tone = (basis.tones[around] * weights[..., None]).sum(1)
    at_delay = delay[:, None] == torch.arange(delays, device=delay.device)
    return (at_delay[..., None] * tone[:, None]).flatten(1), peak


def _gains(seen: Likelihood, atoms: Tensor) -> Tensor:
    """`(Aᴴ·gram·A + K·I)⁻¹ Aᴴ·matched` for K atoms A: least squares, at unit mean power."""
    normal, matched = atoms.mH @ seen.gram @ atoms, atoms.mH @ seen.matched[..., None]
    return ridge_solve(normal, matched, atoms.shape[2])[..., 0]
