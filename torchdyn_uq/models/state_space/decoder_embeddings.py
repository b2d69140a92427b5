"""First guesses at the hidden states. Each gives (time, coordinate), the most important coordinate first.

A fit can straighten a guess that is bent, but not one that is folded over on itself. So several are tried.
"""

import math

import scipy
import torch
from torch import Tensor

from ...data.trajectories import Layout
from ...linear.svd import decompose

NEIGHBOURS = 10
#: The widths by which a field is blurred, as shares of its size.
BLURS = (0.2, 0.4)


def components(values: Tensor, most: int) -> Tensor:
    """The leading principal components of (time, ·)."""
    svd = decompose(values - values.mean(0), most, quiet=True)
    return svd.left * svd.values


def isomap(scores: Tensor, most: int) -> Tensor:
    """Coordinates that keep the distances along the data's own surface (Tenenbaum, de Silva and Langford, 2000)."""
    distances = torch.cdist(scores, scores).clamp_min(1e-9)
    nearest = distances.topk(min(NEIGHBOURS + 1, len(scores)), largest=False).indices
    graph = torch.zeros_like(distances).scatter(1, nearest, distances.gather(1, nearest))
    graph.diagonal(1).copy_(distances.diagonal(1))  # successive rows keep the graph in one piece
    squares = (
        torch.from_numpy(scipy.sparse.csgraph.shortest_path(graph.cpu().numpy(), directed=False)).to(scores).square()
    )
    squares = squares - squares.mean(0)
    values, vectors = torch.linalg.eigh(squares.mean(1, keepdim=True) - squares)
    return (vectors * values.clamp_min(0).sqrt()).flip(1)[:, :most]


def blurred_components(scores: Tensor, basis: Tensor, layout: Layout, width: float, most: int) -> Tensor:
    """The principal components of a blurred field.

    A sharp feature that moves traces a tightly curled surface among the frames, and blurring uncurls it (Wakin,
    Donoho, Choi and Baraniuk, 2005).
    """
    assert layout.field_shape is not None
    grid = layout.field_shape[:-1]
    by_part = basis.unflatten(1, (-1, 1 + layout.is_complex)).mT
    modes = layout.unmasked(by_part).nan_to_num().mT.reshape(len(basis), *grid, -1)
    for axis, sites in enumerate(grid, 1):
        places = torch.arange(sites, dtype=basis.dtype, device=basis.device) / (sites * width)
        kernel = torch.exp(-(places[:, None] - places).square() / 2)
        modes = (modes.movedim(axis, -1) @ kernel).movedim(-1, axis)
    svd = decompose(modes.flatten(1), len(basis), quiet=True)
    return components(scores @ (svd.left * svd.values), most)


def delay_components(coordinates: Tensor, starts: Tensor, lag: int, most: int) -> Tensor:
    """The principal components of each row beside an earlier and a later one, which show velocities too."""
    numbers = torch.arange(len(starts), device=starts.device)
    owners = starts.cumsum(0)
    first = torch.searchsorted(owners, owners)
    last = torch.searchsorted(owners, owners, right=True) - 1
    return components(torch.cat([coordinates[(numbers + k).clamp(first, last)] for k in (-lag, 0, lag)], 1), most)


def steps_to_a_radian(scores: Tensor) -> int:
    """The lag at which the rows' correlation has fallen as far as a sine's does in one radian."""
    lags = torch.arange(1, max(2, len(scores) // 10), device=scores.device)
    spectrum = torch.fft.rfft(scores - scores.mean(0), 2 * len(scores), 0).abs().square().sum(1)
    covariance = torch.fft.irfft(spectrum)
    return 1 + int((covariance[lags] > math.cos(1) * covariance[0]).cumprod(0).sum())


def embeddings(scores: Tensor, basis: Tensor, starts: Tensor, layout: Layout, most: int) -> dict[str, Tensor]:
    """By name, for rows whose principal components in `basis` are `scores`."""
    found = {"POD": scores, "Isomap": isomap(scores, most)}
    if layout.field_shape is not None:
        found |= {f"blur {width:g}": blurred_components(scores, basis, layout, width, most) for width in BLURS}
    return found | {"delays": delay_components(found["Isomap"], starts, steps_to_a_radian(scores), most)}
