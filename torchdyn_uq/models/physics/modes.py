"""The modes of an exact ODE's posterior, by damped Fisher scoring from many starts at once.

Tempering can lose a narrow mode before it has begun to stand out. An optimiser is drawn to one from far away.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.mixtures import Modes
from ...support.factors import cholesky_or_nan
from .priors import quadratic_about

#: For points (point, unknown): the log likelihood, and the readings' (point, reading) means and variances.
Likelihood = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


class _Quadratic(NamedTuple):
    """Some points, and the log density about each: its value, its gradient and Fisher's information."""

    points: Tensor
    height: Tensor
    gradient: Tensor
    information: Tensor

    def take(self, chosen: Tensor) -> "_Quadratic":
        return _Quadratic._make(part[chosen] for part in self)

    def step(self, damping: Tensor) -> Tensor:
        damped = self.information + torch.diag_embed(damping[:, None].expand_as(self.points))
        return torch.linalg.solve_ex(damped, self.gradient).result


@dataclass(frozen=True)
class ModeSearch:
    """Levenberg and Marquardt's method. Unknowns are in units of their prior's spread.

    Attributes:
        steps: the most that a start takes.
        difference, reach: the step of the differences, and the longest step of any unknown.
        settled: a start stops once a whole step is expected to gain less than this.
        few, lead: all stop once only this share goes on, and none would pass the best with so many such gains.
        apart: modes are distinct beyond so many standard deviations.
        window, most: at most so many are kept, whose log masses are within the first number of the greatest.
    """

    log_prior: Callable[[Tensor], Tensor]
    likelihood: Likelihood
    steps: int = 40
    difference: float = 1e-6
    reach: float = 1.0
    settled: float = 0.2
    few: float = 0.1
    lead: float = 5.0
    apart: float = 3.0
    window: float = 6.0
    most: int = 8

    def _about(self, points: Tensor) -> _Quadratic:
        size = points.shape[1]
        shifts = self.difference * torch.eye(size + 1, dtype=points.dtype, device=points.device)[:, 1:]
        found = self.likelihood((points[:, None] + shifts).flatten(0, 1))
        height, mean, variance = (part.unflatten(0, (len(points), -1)) for part in found)
        slopes, by_mean, by_variance = ((x[:, 1:] - x[:, :1]) / self.difference for x in (height, mean, variance.log()))
        design = torch.cat([by_mean * variance[:, :1].rsqrt(), by_variance / 2**0.5], 2).nan_to_num(0.0, 0.0, 0.0)
        gradient, hessian = quadratic_about(self.log_prior, points, is_diagonal=False)
        height = (height[:, 0] + self.log_prior(points)).where(slopes.isfinite().all(1), torch.nan)
        return _Quadratic(
            points,
            height.nan_to_num(-torch.inf, -torch.inf, -torch.inf),
            slopes - gradient,
            design @ design.mT + hessian,
        )

    def run(self, starts: Tensor) -> Modes:
        """Climb from some starts (start, unknown), and return the distinct modes that matter."""
        best = self._about(starts)
        damping = torch.ones_like(best.height)
        for left in range(self.steps, 0, -1):
            hope = (best.step(damping) * best.gradient).sum(1) / 2
            can_matter = best.height + hope * left > best.height.max() - 3 * self.window
            active = ((hope > self.settled) & can_matter).nonzero()[:, 0]
            is_behind = best.height[active] + self.lead * hope[active] < best.height.max()
            if len(active) <= self.few * len(starts) and is_behind.all():
                break
            now = best.take(active)
            step = now.step(damping[active])
            tried = self._about(now.points + step * (self.reach / step.abs().amax(1, keepdim=True)).clamp_max(1))
            is_better = tried.height > now.height
            damping[active] = torch.where(is_better, damping[active] / 5, damping[active].clamp_min(1) * 10)
            for part, new in zip(best, tried.take(is_better), strict=True):
                part[active[is_better]] = new
        return self._distinct(best)

    def _distinct(self, found: _Quadratic) -> Modes:
        factors = cholesky_or_nan(found.information)
        masses = (found.height - factors.diagonal(0, 1, 2).log().sum(1)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        distances = ((found.points - found.points[:, None]) @ factors).norm(dim=2).cpu()
        kept: list[int] = []
        is_large = ((masses > masses.max() - self.window) & masses.isfinite()).cpu()
        for number in masses.argsort(descending=True).tolist():
            if is_large[number] and len(kept) < self.most and (distances[kept, number] > self.apart).all():
                kept.append(number)
        return Modes(found.points[kept], torch.cholesky_inverse(factors[kept]), masses[kept])
