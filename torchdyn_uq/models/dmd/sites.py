"""The priors and likelihoods that `BayesianDMD` builds its Pyro model from."""

from dataclasses import dataclass, replace
from functools import cached_property

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data.trajectories import nonzero
from ...support.factors import cholesky_or_nan
from .conjugate import MNIW
from .distributions import MatrixNormal
from .noise_likelihood import log_likelihood


@dataclass(frozen=True, eq=False)
class Regression:
    """What the Pyro model conditions on, in the reduced coordinates.

    Attributes:
        current, next: (pair, rank).
        drive: (pair, control + intercept).
        linked: (pair − 1,) whether each pair follows on from the one before.
        prior: the conjugate prior.
        shift: (rank,) what was taken from `current` and `next`, or None. The sites are for the states as given.
        rows: (pair,) the row number of each current state, in its run as given. Gaps, folds and updates never restart
            it, and it goes on counting in a forecast.
    """

    current: Tensor
    drive: Tensor
    next: Tensor
    linked: Tensor
    prior: MNIW
    shift: Tensor | None
    rows: Tensor

    def with_pairs(self, current: Tensor, drive: Tensor, ahead: Tensor, rows: Tensor) -> "Regression":
        """Swap in other pairs. What priors take their scales from stays that of the training pairs."""
        other = replace(self, current=current, drive=drive, next=ahead, rows=rows, linked=rows.diff() == 1)
        vars(other).update(conjugate=self.conjugate, gram=self.gram, guess=self.guess)
        return other

    def part(self, pairs: slice) -> "Regression":
        """Keep some of the pairs."""
        return self.with_pairs(self.current[pairs], self.drive[pairs], self.next[pairs], self.rows[pairs])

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


def noisy_observations(data: Regression, a: Tensor, sigma: Tensor, location: Tensor, observe: bool) -> Tensor:
    """The sites "noise" and "next", with the states integrated out."""
    noise = pyro.sample("noise", dist.HalfNormal(data.guess["Sigma"].diagonal().sqrt()).to_event(1))
    shift = 0.0 if data.shift is None else data.shift
    if observe:
        pyro.factor("next", log_likelihood(a, sigma, noise.square(), location - data.next, data.linked))
        return data.next + shift
    white = dist.Normal(data.next.new_zeros(3, *data.next.shape), 1.0).to_event(3)
    process, later, first = pyro.sample("errors", white).unbind(-3)
    noise = noise[..., None, :]
    earlier = torch.where(torch.nn.functional.pad(data.linked, (1, 0))[:, None], later.roll(1, -2), first)
    errors = process @ cholesky_or_nan(sigma).mT + noise * later - noise * earlier @ a.mT
    return pyro.deterministic("next", location + errors + shift, event_dim=2)


def linear_observations(data: Regression, a: Tensor, sigma: Tensor, noisy: bool, observe: bool) -> Tensor:
    """Given A and Σ, run the rest of the usual model: the sites "B", "noise" if it is `noisy`, and "next"."""
    location = data.current @ a.mT
    if data.drive.shape[1]:
        shift = intercept_shift(data, a)
        b = matrix_normal("B", data, sigma, slice(a.shape[-1], None), shift)
        location = location + data.drive @ (b - shift).mT
    if noisy:
        return noisy_observations(data, a, sigma, location, observe)
    centre = 0.0 if data.shift is None else data.shift
    root = cholesky_or_nan(sigma)[..., None, :, :]
    law = dist.MultivariateNormal(location + centre, scale_tril=root, validate_args=False)
    return pyro.sample("next", law.to_event(1), obs=data.next + centre if observe else None)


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
