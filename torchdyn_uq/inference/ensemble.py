"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007), as a fixed-lag smoother.

Each site is corrected from the observations near it, so the cost is linear in the sites. With no grid, the whole state
is one site.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.factors import batched_eigh


class Neighbourhoods(NamedTuple):
    """(site, observation) the columns that correct each site, and weights that fall with their distance."""

    columns: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class EnsembleSmoother:
    """x' = step(x, control), which adds its own noise, seen as y = emit(x) + noise. Ensembles are (member, ·).

    Attributes:
        lag: how many earlier rows an observation corrects.
        inflation: of the spread before each row, which makes up for the few members.
    """

    step: Callable[[Tensor, Tensor], Tensor]
    emit: Callable[[Tensor], Tensor]
    near: Neighbourhoods
    lag: int = 10
    inflation: float = 1.02

    def _inflated(self, members: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        """Errors far beyond what the spread and the noise explain show that the ensemble has lost track."""
        seen = self.emit(members)
        errors = (y - seen.mean(0)).square() / variance
        spread = (seen.var(0) / variance + 0 * errors).nanmean()
        chance = 1 + 5 * (2 / (~y.isnan()).sum()).sqrt()
        factor = ((errors.nanmean() / chance - 1) / spread).nan_to_num(1.0).clamp(self.inflation**2, 100).sqrt()
        return members.mean(0).lerp(members, torch.where(y.isnan().all(), 1.0, factor))

    def _transform(self, members: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        """(site, member, member) what turns the departures from the mean into the corrected ones."""
        seen = self.emit(members)
        size = len(members)
        scale = ((~y.isnan()) / (variance * (size - 1))).sqrt()
        weights = self.near.weights.sqrt()[..., None]
        departures = ((seen - seen.mean(0)) * scale).mT[self.near.columns] * weights
        errors = ((y - seen.mean(0)).nan_to_num() * scale)[self.near.columns, None] * weights
        values, vectors = batched_eigh(departures.mT @ departures)
        kept = 1 / (1 + values.clamp_min(0)[:, None])
        shift: Tensor = (vectors * kept) @ (vectors.mT @ (departures.mT @ errors))
        return (vectors * kept.sqrt()) @ vectors.mT + shift

    def run(self, members: Tensor, y: Tensor, controls: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothed ensembles (time, member, state), and (column,) the noise variances that the errors suggest.

        Those are the products of each error before and after its row's correction (Desroziers et al., 2005).

        Args:
            members: the ensemble for the first row, before it is seen.
        """
        ensembles = members.new_empty(len(y), *members.shape)
        products = []
        for row in range(len(y)):
            members = self.step(ensembles[row - 1], controls[row - 1]) if row else members
            ensembles[row] = members = self._inflated(members, y[row], variance)
            window = ensembles[max(0, row - self.lag) : row + 1].unflatten(2, (len(self.near.columns), -1))
            mean = window.mean(1, keepdim=True)
            window.copy_(
                mean + torch.einsum("tmsc,smn->tnsc", window - mean, self._transform(members, y[row], variance))
            )
            products.append((y[row] - self.emit(members).mean(0)) * (y[row] - self.emit(ensembles[row]).mean(0)))
        return ensembles, torch.stack(products)[len(y) // 4 :].nanmean(0)
