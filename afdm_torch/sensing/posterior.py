"""Posterior means of one target or two: the least error that what is told of them allows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from afdm_torch.operators.base import energy
from afdm_torch.sensing.search import TargetSearch

_POINTS = 64, 128  # at which the stronger and the weaker target are tried, in all pairs
_FIRST_WIDTHS = 0.17, 0.75  # of their first clouds, as shares of the largest distance
_COOLING = 4  # by which the noise falls from pass to pass, so that the clouds can follow
_WALL = 10  # steepness of the prior's edge; clouds beyond a sheer one could not find their way in
_AT_ONCE = 16  # frames


def mean_of_one(search: TargetSearch, place: Tensor, power: float) -> Tensor:
    """For one echo of a known size, the likelihood is `I0(2·√(energy · score) / noise)`."""
    region, strength = search.region, power * search.received.shape[1]
    argument = 2 * (strength * search.scores).sqrt() / search.noise_var[:, None, None]
    weights = _log_bessel(argument).flatten(1).softmax(1)
    # The refined place stands for its own peak, of which the grid has only a few points.
    weights = weights.view_as(argument) * (region.distances(place) > 1)
    others = torch.stack([weights.sum(2) @ region.delays, weights.sum(1) @ region.dopplers], 1)
    return place * (1 - weights.sum((1, 2)))[:, None] + others


def mean_of_two(first: TargetSearch, powers: Sequence[float], apart: tuple[float, float]) -> Tensor:
    """`[batch, 2, 2]`, by population Monte Carlo around the `first` target that was found.

    The stronger echo has a known size, the weaker a Gaussian gain, and their distance in cells is
    uniform over `apart`. Each pass scatters its points around those that the last one favoured.
    """
    rows = torch.arange(len(first.received), device=first.received.device)
    return torch.cat([_pair(first[some], powers, apart) for some in rows.split(_AT_ONCE)])


def _pair(first: TargetSearch, powers: Sequence[float], apart: tuple[float, float]) -> Tensor:
    cells, samples = first.region.cells, first.received.shape[1]
    centres, noises = [first.fit.places / cells] * 2, [first.noise_var.clamp_min(powers[0])]
    while (noises[-1] > first.noise_var).any():
        noises.append((noises[-1] / _COOLING).maximum(first.noise_var))
    widths = [torch.full_like(first.noise_var, share * apart[1]) for share in _FIRST_WIDTHS]
    for number, noise in enumerate([*noises, first.noise_var]):
        if number:  # the first clouds must cover the whole prior
            finer = ((noise / (samples * power)).sqrt() for power in powers)
            widths = list(map(torch.minimum, widths, finer))
        clouds, densities = zip(*map(_scattered, centres, widths, _POINTS), strict=True)
        distances = (clouds[0][..., None] - clouds[1][:, :, None]).square().sum(1).sqrt() + 1e-3
        outside = (distances - distances.clamp(*apart)) / widths[1][:, None, None]
        logs = _likelihood(first, [cloud * cells for cloud in clouds], noise, powers)
        logs = logs - distances.log() - (_WALL * outside).square()
        logs = logs - densities[0][..., None] - densities[1][:, None]
        both = logs.flatten(1).softmax(1).view_as(logs).to(noise)
        weights = both.sum(2), both.sum(1)
        centres = list(map(_resampled, clouds, weights))
    means = [cloud @ own[..., None] for cloud, own in zip(clouds, weights, strict=True)]
    return torch.cat(means, 2) * cells


def _scattered(centres: Tensor, width: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Points `[batch, 2, count]` around the centres, and the logarithm of their density."""
    even = torch.quasirandom.SobolEngine(2).draw(count) + 0.5 / count
    cloud = centres + width[:, None, None] * torch.special.ndtri(even).T.to(centres)
    apart = (cloud[..., None] - centres[:, :, None]) / width[:, None, None, None]
    return cloud, (-apart.square().sum(1) / 2).logsumexp(2)


def _resampled(cloud: Tensor, weights: Tensor) -> Tensor:
    count = cloud.shape[2]
    steps = (torch.arange(count).to(weights) + 0.5).repeat(len(cloud), 1) / count
    chosen = torch.searchsorted(weights.cumsum(1), steps).clamp(max=count - 1)
    return cloud.take_along_dim(chosen[:, None], 2)


def _likelihood(
    search: TargetSearch, clouds: list[Tensor], noise: Tensor, powers: Sequence[float]
) -> Tensor:
    """Its logarithm for each pair of places, with both gains integrated out."""
    scale = (search.received.shape[1] / search.sounding.energy).sqrt()[:, None, None]
    strong, weak = (
        (search.sounding.echoes(cloud).flatten(2) * scale * power**0.5).to(torch.complex128)
        for cloud, power in zip(clouds, powers, strict=True)
    )
    received, noise = search.received.to(torch.complex128)[..., None], noise[:, None, None]
    shared, of_weak = strong.conj() @ weak.mT, (weak.conj() @ received).mT
    total = energy(weak).sum(2)[:, None] + noise
    of_strong = strong.conj() @ received - shared * of_weak / total
    explained = (energy(of_weak) + energy(shared)) / total - energy(strong).sum(2)[..., None]
    return explained / noise - total.log() + _log_bessel(2 * energy(of_strong).sqrt() / noise)


def _log_bessel(value: Tensor) -> Tensor:
    return value + torch.special.i0e(value).log()
