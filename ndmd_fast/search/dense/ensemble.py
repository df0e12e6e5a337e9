"""Several movies of one source: their mean, how far they differ, and which of them are rivals."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ndmd_fast.search.dense.basis import blur

RESOLUTION = 0.7  # the blur at which movies are compared, in lengths of the prior: a FWHM of half a fringe
# Distances between movies, as squared differences over the squared movie.
# Nearer than this to the most central one, an image or a movie joins the mean. Movies also differ in their motion.
_SAME_IMAGE, _SAME_MOVIE = 0.45, 0.8
_HALF_WEIGHT = 0.2  # at this distance from the mean, a movie's weight in it is halved
_REWEIGHTINGS = 3
LOOKS_DIFFERENT = 0.1


@dataclass(frozen=True, eq=False)
class Ensemble:
    mean: Tensor  # (T, n, n), in the place of the first movie
    shares: Tensor  # (K,) of each movie in it
    deviations: Tensor  # (K, T, n, n) of each movie from the mean, shrunk to a distance of at most 1
    distances: Tensor  # (K,) of those

    @classmethod
    def of(cls, movies: list[Tensor], weights: Tensor, length: float, slides: bool) -> "Ensemble":
        """If the data are blind to shifts (`slides`), each frame is first laid on that of the first movie."""
        stack = torch.stack([movies[0], *(laid_on(movie, movies[0]) if slides else movie for movie in movies[1:])])
        # Every distance between mixtures of the movies follows from their products.
        soft = blur(stack, RESOLUTION * length).flatten(1).double()
        products, alone = soft @ soft.T, torch.eye(len(stack)).to(soft)

        def distances_from(mixture: Tensor) -> Tensor:
            apart = alone - (mixture := mixture.double())
            squares = ((apart @ products) * apart).sum(1).clamp(min=0)
            return (squares / (mixture @ products @ mixture).clamp(min=1e-30)).to(weights)

        # Relative to a huge, wild movie, all others lie at about 1. Without the limit it would be the most central.
        apart = torch.stack([distances_from(each) for each in alone]).clamp(max=1)
        same = _SAME_MOVIE if len(movies[0]) > 1 else _SAME_IMAGE
        agree = apart[(apart @ weights).where(weights > 0, torch.inf).argmin()] < same
        trust = weights * agree
        for _ in range(1 + _REWEIGHTINGS):
            shares = trust / trust.sum()
            distances = distances_from(shares)
            trust = weights * agree / (1 + distances / _HALF_WEIGHT)
        mean = torch.tensordot(shares, stack, 1)
        # A start that has run wild shows that there is doubt, but not that it is larger than the movie itself.
        deviations = (stack - mean) / distances.clamp(min=1).sqrt()[:, None, None, None]
        return cls(mean, shares, deviations, distances.clamp(max=1))

    def rivals(self, plausible: Tensor, length: float) -> list[int]:
        """Of the `plausible` movies, those that look unlike the mean and unlike each other."""
        chosen: list[int] = []
        for index in (plausible & (self.distances > LOOKS_DIFFERENT)).nonzero()[:, 0].tolist():
            others = self.mean + self.deviations[chosen]
            if (distance(others, self.mean + self.deviations[index], length) > LOOKS_DIFFERENT).all():
                chosen.append(index)
        return chosen


def distance(movies: Tensor, reference: Tensor, length: float) -> Tensor:
    """(..., T, n, n) -> (...)"""
    difference, soft = (blur(each, RESOLUTION * length) for each in (movies - reference, reference))
    return difference.square().sum((-3, -2, -1)) / soft.square().sum().clamp(min=1e-30)


def negative_share(movie: Tensor) -> float:
    return float(movie.clamp(max=0).square().sum() / movie.square().sum().clamp(min=1e-30))


def laid_on(movie: Tensor, reference: Tensor) -> Tensor:
    """Each frame shifted to where it best matches, to a fraction of a pixel."""
    count, npix = movie.shape[:2]
    spectrum = torch.fft.fft2(movie)
    match = torch.fft.ifft2(torch.fft.fft2(reference) * spectrum.conj()).real
    frames, peak = torch.arange(count, device=movie.device), match.flatten(1).argmax(1)
    row, column = peak // npix, peak % npix

    def refined(place: Tensor, down: int, across: int) -> Tensor:
        low, middle, high = (match[frames, (row + k * down) % npix, (column + k * across) % npix] for k in (-1, 0, 1))
        return place + (0.5 * (low - high) / (low - 2 * middle + high)).nan_to_num(0, 0, 0)

    cycles = torch.fft.fftfreq(npix, device=movie.device, dtype=torch.float32)
    down, across = (
        torch.exp(-2j * math.pi * each[:, None] * cycles) for each in (refined(row, 1, 0), refined(column, 0, 1))
    )
    return torch.fft.ifft2(spectrum * down[:, :, None] * across[:, None]).real
