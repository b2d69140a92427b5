"""The matrix-normal inverse-Wishart distribution of a linear map and its noise."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...support.random import RandomSource
from .operator import triangular_root


class MNIW(NamedTuple):
    """Σ ~ inverse-Wishart(df, SᴴS), and W | Σ ~ matrix-normal(mean, (PᴴP)⁻¹, Σ), for rows y = x W + noise.

    Complex arrays give the circular complex distribution.

    Attributes:
        mean: (regressor, output).
        precision_root: P, (regressor, regressor), upper triangular.
        scale_root: S, (output, output), upper triangular.
    """

    mean: Tensor
    precision_root: Tensor
    scale_root: Tensor
    df: float

    def updated(self, x: Tensor, y: Tensor) -> "MNIW":
        """The posterior after observing rows `x` and `y`. One QR does it all, and no matrix is squared."""
        size = len(self.mean)
        top = torch.cat([self.precision_root, self.precision_root @ self.mean], 1)
        middle = torch.nn.functional.pad(self.scale_root, (size, 0))
        r = triangular_root(torch.cat([top, middle, torch.cat([x, y], 1)]))
        mean = solve_triangular(r[:size, :size], r[:size, size:], upper=True)
        return MNIW(mean, r[:size, :size], r[size:, size:], self.df + len(x))

    def shapes(self) -> Tensor:
        """The gamma shapes of the squared diagonal of Bartlett's factor."""
        df = self.df - torch.arange(len(self.scale_root), dtype=torch.float64, device=self.mean.device)
        return df if self.mean.is_complex() else df / 2

    def assemble(self, gammas: Tensor, below: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """W and a root N of Σ = NᴴN, from gamma variates and standard normals (Bartlett's construction)."""
        diagonal = (gammas if self.mean.is_complex() else 2 * gammas).sqrt()
        root = solve_triangular(below.tril(-1) + torch.diag_embed(diagonal), self.scale_root, upper=False)
        return self.mean + solve_triangular(self.precision_root, white @ root, upper=True), root

    def sample(self, n: int, rng: RandomSource) -> tuple[Tensor, Tensor]:
        """Exact draws of W, (n, regressor, output), and of N, (n, output, output)."""
        below, white = (rng.normal((n, *like.shape), like.dtype) for like in (self.scale_root, self.mean))
        return self.assemble(rng.gamma(self.shapes().expand(n, -1).contiguous()), below, white)


def weak_prior(x: Tensor, y: Tensor) -> MNIW:
    """A proper prior that adapts to the data's scale.

    The map is centred on zero, with a standard deviation of about ten times the ratio of output to
    input size, however small the noise. The noise is centred on the least-squares residuals, with
    the weight of the observations that the regression uses up, so that intervals come out as under
    a flat prior. With too few rows to tell noise from signal, both are tighter.
    """
    rows, outputs = y.shape
    sizes, spread = (v.abs().square().mean(0).sqrt() for v in (x, y))
    sizes = torch.where(sizes > 0, sizes, 1.0)
    spread = torch.where(spread > 0, spread, sizes.min())
    zero = x.new_zeros(x.shape[1], outputs)
    spare = rows - x.shape[1]
    if spare < 3:
        return MNIW(zero, torch.diag(0.3 * sizes).to(x.dtype), torch.diag(0.3 * spread).to(x.dtype), outputs + 2.0)
    residuals = (y - x / sizes @ (torch.linalg.pinv(x / sizes, rtol=1e-13) @ y)) / spare**0.5
    noise = torch.maximum(residuals.norm(dim=0), 1e-13 * spread)
    strength = 0.1 * (noise / spread).square().mean().sqrt().clamp_max(1)
    scale_root = triangular_root(torch.cat([x.shape[1] ** 0.5 * residuals, torch.diag(0.1 * noise).to(x.dtype)]))
    return MNIW(zero, torch.diag(strength * sizes).to(x.dtype), scale_root, outputs - 0.5)
