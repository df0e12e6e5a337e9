"""How much of a change in the visibilities the gains of each frame cannot absorb."""

import torch
from torch import Tensor

from ndmd_fast.kernels.reference.grams import StationTerms


def left_by_gains(moves: Tensor, terms: StationTerms, frame: Tensor) -> Tensor:
    """What the frames' own gains leave of changes (N, B) in the turned rows: its real and imaginary part (2, N, B)."""
    frames, stations = terms.slow.shape[:2]
    places, left = frame[:, None] * stations + terms.baselines, []
    for part, widths, signs in zip((moves.real, moves.imag), terms.widths, ([1, 1], [1, -1]), strict=True):
        slopes = (terms.strength[:, None] * widths[terms.baselines] * widths.new_tensor(signs))[..., None]
        pairs = places[..., None] * stations + terms.baselines[:, None]
        hessian = widths.new_zeros(frames * stations**2).index_add_(0, pairs.flatten(), (slopes * slopes.mT).flatten())
        hessian = hessian.view(frames, stations, stations)
        hessian.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1)
        pulls = part.new_zeros(frames * stations, part.shape[1])
        pulls.index_add_(0, places.flatten(), (slopes * part[:, None]).flatten(0, 1))
        best = torch.linalg.solve(hessian, pulls.view(frames, stations, -1)).flatten(0, 1)
        left.append(part - (slopes * best[places]).sum(1))
    return torch.stack(left)
