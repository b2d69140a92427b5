"""The priors and likelihoods that `BayesianDMD` builds its Pyro model from."""

from dataclasses import dataclass
from functools import cached_property

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..data.trajectories import nonzero
from ..inference import kalman
from .conjugate import MNIW
from .distributions import MatrixNormal, lower_factor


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
        exact, rank = self.conjugate, self.next.shape[1]
        sigma = exact.scale_root.mT @ exact.scale_root / exact.df
        size = sigma.diagonal().sqrt()[:, None] * torch.linalg.inv(exact.precision_root).norm(dim=1)
        return {
            "A": exact.mean[:rank].mT,
            "B": exact.mean[rank:].mT,
            "Sigma": sigma,
            "size": size,
            "noise": sigma.diagonal().sqrt() / 2,
        }


def matrix_normal(name: str, data: Regression, sigma: Tensor, columns: slice) -> Tensor:
    """The conjugate prior of some columns of [A, B]."""
    scale = 1 / data.prior.precision_root.diagonal()[columns]
    law = MatrixNormal(data.prior.mean[columns].mT, sigma, scale, data.guess[name], data.guess["size"][:, columns])
    value: Tensor = pyro.sample(name, law)
    return value


def noisy_observations(data: Regression, a: Tensor, sigma: Tensor, location: Tensor, observe: bool) -> Tensor:
    """The states are integrated out, with a flat prior on the first of each trajectory."""
    noise = pyro.sample("noise", dist.HalfNormal(data.guess["Sigma"].diagonal().sqrt()).to_event(1))
    if not observe:
        process, later, first = pyro.sample("errors", dist.Normal(0 * location, 1).expand([3, -1, -1]).to_event(3))
        earlier = torch.cat([first[:1], torch.where(data.linked[:, None], later[:-1], first[1:])])
        errors = process @ lower_factor(sigma).mT + noise * later - noise * earlier @ a.mT
        return pyro.deterministic("next", location + errors)
    # The filter follows the states less the observations. A trajectory's first error is its own noise, carried on.
    variance, linked = noise.square(), torch.nn.functional.pad(data.linked, (1, 0))[:, None, None]
    covariance = torch.where(linked, sigma, sigma + a * variance @ a.mT)
    links = kalman.Link(a * linked, (location - data.next)[..., None], covariance)
    evidence = kalman.Evidence.of(torch.zeros_like(links.offset), torch.diag(torch.ones_like(noise)), variance)
    pyro.factor("next", kalman.filter_all(links, evidence).log_likelihood(evidence).sum())
    return data.next


def horseshoe(data: Regression, sigma: Tensor) -> Tensor:
    """A regularised horseshoe on each entry of A.

    Given the scales, the site "A_white" is A standardised by each row's approximate posterior. The
    prior is unchanged by that, and neither the zeros nor the large entries leave a funnel to sample.
    """
    sizes, rank = nonzero(data.current.square().mean(0).sqrt()), len(sigma)
    overall = pyro.sample("global_scale", dist.HalfCauchy(sigma.new_tensor(len(data.next) ** -0.5)))
    local = pyro.sample("local_scale", dist.HalfCauchy(torch.ones_like(sigma)).to_event(2))
    # The slab keeps large entries within a few times the ratio of their coordinates' sizes.
    scale = overall * local / (1 + (overall * local / 2).square()).sqrt() * sizes[:, None] / sizes
    gram, gain = data.gram, scale / data.guess["Sigma"].diagonal()[:, None]
    eye = torch.eye(rank, dtype=sigma.dtype, device=sigma.device)
    factor = lower_factor(eye + gain[..., None] * gram * scale[..., None, :])
    centre = torch.linalg.solve_triangular(factor, (gain * (data.guess["A"] @ gram))[..., None], upper=False)[..., 0]
    # The entries are reversed, so that the upper triangular factorᵀ becomes the lower one that Pyro takes.
    law = dist.MultivariateNormal(-centre.flip(-1), scale_tril=factor.mT.flip(-2, -1), validate_args=False)
    white = pyro.sample("A_white", law.to_event(1)).flip(-1)
    unscaled = torch.linalg.solve_triangular(factor.mT, (white + centre)[..., None], upper=True)[..., 0]
    return pyro.deterministic("A", scale * unscaled)
