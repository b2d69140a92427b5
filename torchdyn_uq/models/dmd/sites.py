"""The priors and likelihoods that `BayesianDMD` builds its Pyro model from."""

from dataclasses import dataclass
from functools import cached_property

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data.trajectories import nonzero
from ...inference import kalman
from ...support.factors import cholesky_or_nan
from .conjugate import MNIW
from .distributions import MatrixNormal


@dataclass(frozen=True, eq=False)
class Regression:
    """What the Pyro model conditions on, in the reduced coordinates.

    Attributes:
        current, next: (pair, rank).
        drive: (pair, control + intercept).
        linked: (pair − 1,) whether each pair follows on from the one before.
        prior: the conjugate prior.
        shift: (rank,) what was taken from `current` and `next`, or None. The sites are for the states as given.
    """

    current: Tensor
    drive: Tensor
    next: Tensor
    linked: Tensor
    prior: MNIW
    shift: Tensor | None = None

    @cached_property
    def conjugate(self) -> MNIW:
        """The exact posterior under the conjugate prior. Other priors start from it."""
        return self.prior.updated(torch.cat([self.current, self.drive], 1), self.next)

    @cached_property
    def gram(self) -> Tensor:
        """(rank, rank) the inner products of the current states' coordinates."""
        return self.current.mT @ self.current

    @cached_property
    def guess(self) -> dict[str, Tensor]:
        """Likely values of A, B, Σ and any measurement noise, and the uncertainty of [A, B]."""
        exact = self.conjugate
        rank = self.next.shape[1]
        sigma = exact.scale_root.mT @ exact.scale_root / exact.df
        size = sigma.diagonal().sqrt()[:, None] * torch.linalg.inv(exact.precision_root).norm(dim=1)
        return {
            "A": exact.mean[:rank].mT,
            "B": exact.mean[rank:].mT + intercept_shift(self, exact.mean[:rank].mT),
            "Sigma": sigma,
            "size": size,
            "noise": sigma.diagonal().sqrt() / 2,
        }


def intercept_shift(data: Regression, a: Tensor) -> Tensor:
    """(..., rank, control + 1) what B gains when it is for the states as given, and not for the centred ones."""
    if data.shift is None:
        return a.new_zeros(())
    return torch.nn.functional.pad((data.shift - a @ data.shift)[..., None], (data.drive.shape[1] - 1, 0))


def matrix_normal(name: str, data: Regression, sigma: Tensor, columns: slice, shift: Tensor | float = 0.0) -> Tensor:
    """The conjugate prior of some columns of [A, B]."""
    scale = 1 / data.prior.precision_root.diagonal()[columns]
    law = MatrixNormal(
        data.prior.mean[columns].mT + shift, sigma, scale, data.guess[name], data.guess["size"][:, columns]
    )
    return pyro.sample(name, law)


def noisy_system(
    data: Regression, a: Tensor, sigma: Tensor, location: Tensor, noise: Tensor
) -> tuple[kalman.TransitionModel, kalman.ObservationModel]:
    """The model of each next state less its observation, for parameters with any batch axes.

    The first state of a trajectory has a flat prior, so its error is its own noise, which the first step carries on.
    """
    variance = noise.square()
    batch = torch.broadcast_shapes(location.shape[:-2], noise.shape[:-1], sigma.shape[:-2])
    linked = torch.nn.functional.pad(data.linked, (1, 0)).reshape(-1, *[1] * (len(batch) + 2))
    offset = (location - data.next).expand(*batch, -1, -1).movedim(-2, 0)[..., None]
    covariance = torch.where(linked, sigma, sigma + a * variance[..., None, :] @ a.mT).expand(*offset.shape[:-1], -1)
    transitions = kalman.TransitionModel((a * linked).expand_as(covariance), offset, covariance)
    return transitions, kalman.ObservationModel.of(
        torch.zeros_like(offset), torch.diag(torch.ones_like(data.next[0])), variance
    )


def noisy_observations(data: Regression, a: Tensor, sigma: Tensor, location: Tensor, observe: bool) -> Tensor:
    """The sites "noise" and "next", with the states integrated out."""
    noise = pyro.sample("noise", dist.HalfNormal(data.guess["Sigma"].diagonal().sqrt()).to_event(1))
    shift = 0.0 if data.shift is None else data.shift
    if observe:
        transitions, observations = noisy_system(data, a, sigma, location, noise)
        pyro.factor("next", kalman.filter_all(transitions, observations).log_likelihood(observations)[..., 0])
        return data.next + shift
    white = dist.Normal(data.next.new_zeros(3, *data.next.shape), 1.0).to_event(3)
    process, later, first = pyro.sample("errors", white).unbind(-3)
    noise = noise[..., None, :]
    earlier = torch.where(torch.nn.functional.pad(data.linked, (1, 0))[:, None], later.roll(1, -2), first)
    errors = process @ cholesky_or_nan(sigma).mT + noise * later - noise * earlier @ a.mT
    return pyro.deterministic("next", location + errors + shift, event_dim=2)


def horseshoe_scales(data: Regression, overall: Tensor, local: Tensor) -> Tensor:
    """(..., rank, rank) the prior standard deviations of A. The slab keeps large entries within a few times the ratio
    of their coordinates' sizes."""
    sizes = nonzero(data.gram.diagonal().sqrt())
    product = overall[..., None, None] * local
    return product / (1 + (product / 2).square()).sqrt() * sizes[:, None] / sizes


def horseshoe(data: Regression, sigma: Tensor) -> Tensor:
    """A regularised horseshoe on each entry of A.

    Given the scales, the site "A_white" is A standardised by each row's approximate posterior. The
    prior is unchanged by that, and neither the zeros nor the large entries leave a funnel to sample.
    """
    overall = pyro.sample("global_scale", dist.HalfCauchy(data.next.new_tensor(len(data.next) ** -0.5)))
    local = pyro.sample("local_scale", dist.HalfCauchy(torch.ones_like(data.gram)).to_event(2))
    scale = horseshoe_scales(data, overall, local)
    gram = data.gram
    gain = scale / data.guess["Sigma"].diagonal()[:, None]
    factor = cholesky_or_nan(torch.diag(torch.ones_like(gram[0])) + gain[..., None] * gram * scale[..., None, :])
    centre = torch.linalg.solve_triangular(factor, (gain * (data.guess["A"] @ gram))[..., None], upper=False)[..., 0]
    # The entries are reversed, so that the upper triangular factorᵀ becomes the lower one that Pyro takes.
    law = dist.MultivariateNormal(-centre.flip(-1), scale_tril=factor.mT.flip(-2, -1), validate_args=False)
    white = pyro.sample("A_white", law.to_event(1)).flip(-1)
    unscaled = torch.linalg.solve_triangular(factor.mT, (white + centre)[..., None], upper=True)[..., 0]
    return pyro.deterministic("A", scale * unscaled, event_dim=2)
