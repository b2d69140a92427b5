"""A vector field, and the coordinates in which it is simple, by Gauss-Newton.

Any smooth change of the hidden coordinates explains the sensors equally well, but only a few make the dynamics a low
polynomial. Alternating between the states and the decoder crawls along such changes. So the states' step is given
one of its own, a *warp*, which the decoder then learns: parameter-expanded EM (Liu, Rubin and Wu, 1998).

    x[t+1] = F(x[t]; w) + N(0, Q),    pseudo-observation[t] = x[t] + bends(x[t]) c + error
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...flows import learning
from ...flows.learning import Estimate, Observations
from ...gp import regression
from ...gp.features import KernelFeatures, farthest_points
from ...inference import extended, kalman
from ...inference.collapsed import Collapsed

#: No pass moves the states further than this, in the root mean square.
LONGEST_STEP = 0.25


@dataclass(frozen=True)
class WarpTuning:
    """The size of the warp, and of its steps.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        centres, lengthscale, variance: the bends are a GP on the whitened states, with so many centres, this
            lengthscale and this prior variance.
    """

    centres: int = 30
    lengthscale: float = 2.0
    variance: float = 0.05


WARP = WarpTuning()


@dataclass(frozen=True, eq=False)
class Warp:
    """x ↦ x + bends(x) @ weights. The bends have no affine part, which would change nothing.

    Attributes:
        affine: (1 + state, bend) what is taken off the GP's features.
        weights: (bend, state).
    """

    gp: KernelFeatures
    affine: Tensor
    weights: Tensor

    @classmethod
    def identity(cls, x: Tensor) -> "Warp":
        """Build the identity warp, with its centres among some states."""
        projection = torch.full_like(x[0], 1 / WARP.lengthscale)
        gp = KernelFeatures.at(farthest_points(x, WARP.centres), "squared_exponential", projection, 1e-7)
        return cls(gp, regression.affine_fit(x, gp(x) @ gp.whitening)[0], x.new_zeros(gp.size, x.shape[1]))

    def bends(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Their values (time, bend, 1), and their Jacobians (time, bend, state)."""

        def values(points: Tensor, _: Tensor) -> Tensor:
            return self.gp(points) @ self.gp.whitening - self.affine[0] - points @ self.affine[1:]

        return extended.linearise(values, x, x[:, :0])

    def jacobian(self, slopes: Tensor) -> Tensor:
        """(time, state, state) its own, from those of the bends."""
        return torch.diag(torch.ones_like(self.weights[0])) + self.weights.mT @ slopes

    def undone(self, collapsed: Collapsed, x: Tensor) -> Collapsed:
        """Pseudo-observations of the warped states as ones of the states themselves, to first order about x."""
        values, slopes = self.bends(x)
        jacobian = self.jacobian(slopes)
        error = (collapsed.estimate - x)[..., None] - self.weights.mT @ values
        step = torch.linalg.solve_ex(jacobian, error).result
        return Collapsed(x + step[..., 0], collapsed.whitener @ jacobian)


def warping_pass(fit: Estimate, warp: Warp, data: Observations) -> tuple[Estimate, Tensor, Warp, Tensor]:
    """`learning.smoothing_pass`, with a warp whose weights come first in the regression.

    Returns:
        The next estimate, its states' covariances (time, state, state), the next warp, and the noises' moves.
    """
    assert data.whitener is not None
    x = fit.states
    size = warp.weights.numel()
    values, slopes = warp.bends(x)
    unwarped = warp.undone(Collapsed(data.y, data.whitener), x)
    transitions = learning.linearised_steps(fit, data)
    transitions = transitions._replace(offset=pad(transitions.offset, (size, 0)))
    design = torch.einsum("tas,tb->tabs", data.whitener, values[..., 0]).flatten(2)
    errors = pad(unwarped.whitener @ (unwarped.estimate - x)[..., None], (len(fit.prior), 0))
    observations = kalman.ObservationModel.of(torch.cat([-design, errors], 2), unwarped.whitener, fit.noise[1])
    filtered = kalman.filter_all(transitions, observations)

    # The misfit is expected over the states' uncertainty. Without that, states that huddle together would seem to be
    # predicted best.
    uncertain = learning.uncertainty(transitions, observations, filtered)
    covariance = uncertain.states.covariance
    precision = data.whitener.mT @ ((observations.seen / fit.noise[1])[..., None] * data.whitener)
    of_warp = learning.stretch_gram(precision, warp.jacobian(slopes), slopes, covariance)
    gram = learning.gram_of(filtered)
    gram[:size, :size] += of_warp[:-1, :-1]
    gram[:size, -1] += of_warp[:-1, -1]
    gram[size:, size:] += learning.uncertain_steps(fit, data, transitions, filtered, uncertain.process.covariance)

    current = torch.cat([warp.weights.flatten(), fit.field.vector])
    posterior = regression.gauss_newton(gram, current, pad(fit.prior, (size, 0), value=WARP.variance))
    smoothed = learning.smooth_after_step(
        posterior.mean - current, posterior.root, transitions, observations, filtered
    )[0]
    moves = torch.stack(kalman.noise_moves(smoothed, ~data.starts[:, None], observations.seen))

    step = smoothed.states.mean[..., 0]
    share = (LONGEST_STEP / step.square().mean().sqrt()).clamp_max(1)
    weights = current.lerp(posterior.mean, share)
    fit = replace(fit, field=fit.field.with_vector(weights[size:]), states=x + share * step)
    return fit, covariance, replace(warp, weights=weights[:size].view_as(warp.weights)), moves


def fit_warp(
    fit: Estimate, data: Observations, passes: int, least_process: float, *, fixed_measurement: bool
) -> tuple[Estimate, Tensor, Warp]:
    """Some passes from the identity warp: the estimate, roots of its states' covariances, and the warp.

    The process noise keeps a floor, under which the states could hardly move.
    """
    warp = Warp.identity(fit.states)
    for _ in range(passes):
        fit, covariance, warp, moves = warping_pass(fit, warp, data)
        moves[1] *= not fixed_measurement
        noise = fit.noise * moves.clamp(-1, 1).exp()
        fit = replace(fit, noise=noise.clamp_min(least_process**2))
    return fit, kalman.covariance_root(covariance), warp
