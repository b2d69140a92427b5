"""Linear relations between columns, such as a total beside its parts, and forecasts that keep to them."""

import torch
from torch import Tensor

from ..data.trajectories import Trajectories, moments, nonzero, thin_to
from ..support.module import Float64Module


class LinearRelations(Float64Module, tag="linear_relations"):
    """Combinations r = z · direction of the standardised columns z, which hardly varied in training.

    Averaging quantiles column by column breaks them, and so does a model that takes each column alone. `reconcile`
    moves each path by the least that brings r back to its training size. The move is weighted by the columns' forecast
    variances, as in the weighted least squares reconciliation of hierarchical forecasts.

    Args:
        centre, scale: (state,) that standardise the columns.
        directions: (state, relation), orthonormal.
        sd, largest: (relation,) the root mean square of r in training, and its largest size.
        memory: (relation,) the size of its correlation from row to row. Without any, its forecast is zero.

    Attributes:
        thinnest: a relation varies by less than this, in standard deviations.
        margin: a forecast may pass the training sizes by this factor.
    """

    thinnest = 0.1
    margin = 1.25
    centre: Tensor
    scale: Tensor
    directions: Tensor
    sd: Tensor
    largest: Tensor
    memory: Tensor

    def __init__(
        self, centre: Tensor, scale: Tensor, directions: Tensor, sd: Tensor, largest: Tensor, memory: Tensor
    ) -> None:
        super().__init__()
        self.hold(centre=centre, scale=scale, directions=directions, sd=sd, largest=largest, memory=memory)

    @classmethod
    def of(cls, data: Trajectories) -> "LinearRelations | None":
        """Find the relations of the first two thirds of the rows that go on holding in the last third, if any."""
        states = thin_to(data.states[data.origins(1, 0)], 3000)
        width = states.shape[1]
        if not 1 < width <= len(states) / 5 or width > 256:
            return None
        centre, scale = moments(states)
        varying = scale > 0
        z = (states - centre) / nonzero(scale)
        early, late = z.tensor_split([2 * len(z) // 3])
        directions = torch.linalg.svd((early - early.mean(0))[:, varying], full_matrices=False).Vh.mT
        directions = z.new_zeros(width, directions.shape[1]).index_put((varying,), directions)
        early_sd = (early @ directions).std(0)
        late_error = ((late - early.mean(0)) @ directions).square().mean(0).sqrt()
        directions = directions[:, (early_sd < cls.thinnest) & (late_error < 2 * early_sd + 1e-9)]
        if not 0 < directions.shape[1] < int(varying.sum()):
            return None
        values = (data.states - centre) / nonzero(scale) @ directions
        variance = values.square().nanmean(0)
        memory = ((values[1:] * values[:-1]).nanmean(0) / variance).nan_to_num().abs().clamp_max(1)
        largest = values.nan_to_num().abs().amax(0) + 1e-9
        return cls(centre, nonzero(scale), directions, variance.sqrt(), largest, memory)

    def _values(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """r, and the mean square of z. A relation's misfit may grow in proportion to rows that are far out."""
        z = (rows - self.centre) / self.scale
        return z @ self.directions, z.detach().square().mean(-1, keepdim=True)

    def which_hold(self, past: Tensor) -> Tensor:
        """(origin, relation) which relations the last row of each history keeps to. One with a gap keeps to all."""
        values, squares = self._values(past[:, -1].detach())
        return ~(values.abs() > 2 * self.largest * squares.sqrt().clamp_min(1))

    def reconcile(self, paths: Tensor, holding: Tensor) -> Tensor:
        """Paths (origin, chain, lead, state) that keep to the relations that are `which_hold`."""
        values, squares = self._values(paths)
        allowance = self.margin * squares.mean(1, keepdim=True).sqrt().clamp_min(1)
        mean = values.mean(1, keepdim=True)
        deviations = values - mean
        spread = deviations.detach().square().mean(1, keepdim=True).sqrt()
        shrinkage = (allowance * self.sd / (spread + 1e-300)).clamp_max(1)
        limit = allowance * self.memory * self.largest
        wanted = mean.clamp(-limit, limit) + shrinkage * deviations
        change = (wanted - values) * holding[:, None, None]

        variances = (paths.detach() / self.scale).var(1, correction=0)
        variances = variances / (variances.mean(-1, keepdim=True) + 1e-300) + 1e-6
        weighted = self.directions.mT * variances[..., None, :]
        gain: Tensor = torch.linalg.solve_ex(weighted @ self.directions, weighted).result
        return paths + (change.transpose(1, 2) @ gain).transpose(1, 2) * self.scale
