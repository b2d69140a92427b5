"""A PP-GP's posterior mean and posterior draws as functions, from (draw, point, input) to (draw, point, output).

A draw is made by pathwise conditioning (Wilson et al., "Pathwise conditioning of Gaussian processes", 2021). The
posterior is sampled jointly at some *anchors* Z, and the GP is conditioned on the data X and that sample together:

    f(x) = h(x) β + k(x, X) a + k(x, Z) b

This needs no variance to evaluate, and it has the posterior's covariance near the anchors. Away from them it lacks a
*residual*, whose standard deviation s(x) is known exactly. A forecast puts its anchors along its own path, and treats
the little that is left as noise. `sample_functions` adds s(x) g(x), where g is a smooth random function of unit
variance, so that its draws have the posterior's spread everywhere.

Random Fourier features could not stand for the prior here: the nugget can be 10⁻¹⁴, and a kernel may have no spectrum.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import solve_triangular

from ..data.trajectories import nonzero
from ..support.checks import require_memory
from ..support.errors import NumericalError
from ..support.factors import pivoted_cholesky
from ..support.random import RandomSource
from ..support.threads import map_in_threads
from .kernels import KernelSum, diagonal, evaluate
from .marginal import Marginal, nugget_floor

ANCHORS = 200
#: The anchors are chosen from this many points.
ANCHOR_POOL = 800
#: A centre is redundant if the others explain its prior variance to within this share of the usual posterior one.
REDUNDANT = 0.1


class KernelExpansion(nn.Module):
    """f(x) = h(x) · trend + k(x, centres) · weights + m(x), with a GP's basis h, kernel k and mean network m.

    Args:
        centres: (centre, feature) as the kernel takes them.
        weights, trend: (draw, centre, output) and (draw, term, output).
    """

    trend: Tensor

    def __init__(self, gp: Marginal, centres: Tensor, weights: Tensor, trend: Tensor) -> None:
        super().__init__()
        self.gp = gp
        self.kernel_sum = KernelSum(gp.covar_module, centres, weights)
        self.register_buffer("trend", gp.basis.plain_coefficients(trend))

    def forward(self, x: Tensor) -> Tensor:
        gp = self.gp
        points = x.flatten(0, 1)
        values = self.kernel_sum(gp.features_of(points).view(*x.shape[:2], -1))
        terms = gp.basis.plain_terms(points).view(*x.shape[:2], self.trend.shape[1])
        values = torch.baddbmm(values, terms, self.trend)
        return values if gp.mean is None else (values.flatten(0, 1) + gp.network_mean(points)).view_as(values)


class Anchors(NamedTuple):
    """The kernel's inputs there, `Posterior.project`'s v and u, and the factor of their posterior correlation."""

    features: Tensor
    v: Tensor
    u: Tensor
    factor: Tensor


def _posterior_at(gp: Marginal, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The kernel's inputs, v, u, and the posterior correlation of each point with itself."""
    posterior = gp.current_posterior()
    features = gp.features_of(x)
    v, u = posterior.project(evaluate(gp.covar_module, features, posterior.features), gp.basis(x))
    unexplained = (diagonal(gp.covar_module, features) - v.square().sum(1)).clamp_min(0)
    return features, v, u, unexplained + u.square().sum(1)


def anchors_among(gp: Marginal, points: Tensor, looseness: float = 1e-5) -> Anchors:
    """Anchors among some inputs (point, input). Uncertain ones matter most.

    Args:
        looseness: the share of the variance at an anchor that is left to the residual.
    """
    features, v, u, variance = _posterior_at(gp, points)
    if len(points) > ANCHORS:
        mass = (variance.detach() + 1e-300).pow(0.25).cumsum(0)
        levels = (torch.arange(ANCHORS, dtype=mass.dtype, device=mass.device) + 0.5) / ANCHORS
        chosen = torch.searchsorted(mass, levels * mass[-1])
        features, v, u, variance = (values[chosen] for values in (features, v, u, variance))
    correlation = evaluate(gp.covar_module, features, features) - v @ v.mT + u @ u.mT
    # A draw is pinned no more tightly than rounding allows. What that gives up is part of the residual.
    rounding = 4 * nugget_floor(len(gp.x)) * diagonal(gp.covar_module, features) + looseness * variance
    for slack in (1.0, 1e2, 1e4):
        factor, failed = torch.linalg.cholesky_ex(correlation + torch.diag(slack * rounding))
        if factor.is_meta or not failed:
            return Anchors(features, v, u, factor)
    raise NumericalError("The posterior cannot be drawn jointly. Raise the nugget, or use draws='independent'.")


def anchors_along(gp: Marginal, path: Tensor) -> Anchors:
    """Anchors among the inputs (lead, point, input) of plug-in paths. Early ones matter most."""
    leads, points = path.shape[:2]
    if leads * points <= ANCHOR_POOL:
        return anchors_among(gp, path.flatten(0, 1))
    # Leads thin out as their square root, and the golden ratio spreads the points at each.
    numbers = torch.arange(ANCHOR_POOL, dtype=path.dtype, device=path.device)
    lead = (numbers.div(ANCHOR_POOL).square() * leads).long()
    point = (numbers * 0.618034 % 1 * points).long()
    return anchors_among(gp, path[lead, point])


def _anchors_round_the_data(gp: Marginal, rng: RandomSource) -> Anchors:
    """Anchors near training inputs, at distances from a hundredth of their spread to all of it.

    They are loose, since tight ones give a draw large weights of opposite signs, and so rounding error.
    """
    near = gp.x[rng.integers(len(gp.x), ANCHOR_POOL)]
    distances = 100.0 ** -rng.uniform((ANCHOR_POOL, 1))
    return anchors_among(gp, near + distances * gp.x.std(0) * rng.normal(near.shape), looseness=0.25)


def _sample_sigma(gp: Marginal, draws: int, rng: RandomSource, shared: bool) -> Tensor:
    """(draw, 1, output) σ from its posterior. If `shared`, the outputs have one error in it."""
    half_df = gp.x.new_full((draws, 1, 1 if shared else gp.y.shape[1]), gp.df / 2)
    return (gp.current_posterior().variances * half_df / rng.gamma(half_df)).clamp_min(1e-300).sqrt()


class AnchoredDraws(KernelExpansion):
    """Draws that have the posterior's covariance at some anchors.

    Args:
        mixing: (output, output) a root of the outputs' correlation, or None for independent ones.

    Attributes:
        sigma: (draw, 1, output) each draw's own σ.
    """

    sigma: Tensor
    anchor_features: Tensor
    anchor_v: Tensor
    anchor_u: Tensor
    anchor_factor: Tensor

    def __init__(
        self, gp: Marginal, anchors: Anchors, draws: int, rng: RandomSource, mixing: Tensor | None = None
    ) -> None:
        posterior = gp.current_posterior()
        outputs = gp.y.shape[1]
        size = 3 * draws * (len(gp.x) + len(anchors.factor)) * outputs
        require_memory(size, f"Drawing {draws:,} functions", "Draw fewer, or use draws='independent'.", gp.x.device)
        sigma = _sample_sigma(gp, draws, rng, shared=mixing is not None)
        white = rng.scaled(rng.normal((draws, outputs, len(anchors.factor))))
        white = sigma.mT * (white if mixing is None else mixing @ white)

        # Rows: what each standard normal adds to the weights of the anchors, the trend and the training points.
        on_anchors = solve_triangular(anchors.factor, torch.diag(torch.ones_like(anchors.factor[0])), upper=False)
        through_trend = on_anchors @ anchors.u
        on_trend = solve_triangular(posterior.r.mT, through_trend, upper=False, left=False)
        explained = on_anchors @ anchors.v + through_trend @ posterior.q.mT
        on_data = -solve_triangular(posterior.factor, explained, upper=False, left=False)

        mean_weights = nn.functional.pad(posterior.weights.mT, (0, len(on_anchors)))
        weights = (white @ torch.cat([on_data, on_anchors], 1)).add_(mean_weights).mT
        centres = torch.cat([posterior.features, anchors.features])
        super().__init__(gp, centres, weights, posterior.coefficients + (white @ on_trend).mT)
        self.register_buffer("sigma", sigma)
        for name, values in anchors._asdict().items():
            self.register_buffer(f"anchor_{name}", values)

    def drop_redundant_centres(self) -> None:
        """Sum over fewer centres, and pass the weights of the rest on to them. It is for the CPU, without gradients.

        The centres of a smooth kernel are nearly dependent, and a pivoted Cholesky factor finds those that matter. A
        draw typically moves by under a fifth of the posterior's standard deviation.
        """
        gp = self.gp
        centres = torch.cat([gp.current_posterior().features, self.anchor_features])
        usual = float(self.anchor_factor.square().sum(1).median())
        tolerance = max(REDUNDANT * usual, nugget_floor(len(gp.x)) / 2)
        factor, kept = pivoted_cholesky(evaluate(gp.covar_module, centres, centres), tolerance)
        weights = self.kernel_sum.weights.mT
        dropped = weights.index_fill(2, kept, 0.0)
        passed = solve_triangular(factor[kept], (dropped @ factor).flatten(0, 1), upper=False, left=False)
        weights = weights[..., kept] + passed.unflatten(0, weights.shape[:2])
        self.kernel_sum = KernelSum(gp.covar_module, centres[kept], weights.mT)

    def residual_correlation(self, points: Tensor) -> Tensor:
        """(2, point) over σ², at inputs (point, input): the posterior variance that the draws lack, and all of it."""
        features, v, u, variance = _posterior_at(self.gp, points)
        prior = evaluate(self.gp.covar_module, features, self.anchor_features)
        with_anchors = prior - v @ self.anchor_v.mT + u @ self.anchor_u.mT
        pinned: Tensor = solve_triangular(self.anchor_factor.mT, with_anchors, upper=True, left=False)
        return torch.stack([variance - pinned.square().sum(1), variance])

    def residual_sd(self, x: Tensor) -> Tensor:
        """(draw, point, output) s(x)."""
        blocks = map_in_threads(self.residual_correlation, x.flatten(0, 1).split(self.gp.block_rows()))
        return torch.cat(blocks, 1)[0].clamp_min(1e-300).sqrt().view(*x.shape[:2], 1) * self.sigma


class LocalMean(nn.Module):
    """The mean of a GP that conditions each prediction on its own neighbours. All its variance is residual."""

    def __init__(self, gp: Marginal) -> None:
        super().__init__()
        self.gp = gp

    def forward(self, x: Tensor) -> Tensor:
        return self.gp.mean_at(x.flatten(0, 1)).view(*x.shape[:2], -1)

    def residual_correlation(self, points: Tensor) -> Tensor:
        """Return the (2, point) variance over σ² that the mean lacks, and all of it. They are equal."""
        return self.gp.local_moments(points)[1].expand(2, -1)


def mean_function(gp: Marginal) -> nn.Module:
    """The posterior mean, as one draw."""
    posterior = gp.current_posterior()
    if posterior.factor is None:
        return LocalMean(gp)
    return KernelExpansion(gp, posterior.features, posterior.weights[None], posterior.coefficients[None])


class GlobalDraws(nn.Module):
    """Draws with their residual s(x) g(x). g is a sum of random waves, and exactly standard normal at every x.

    Args:
        sigma, mixing: as for `AnchoredDraws`.

    Attributes:
        softening: keeps s smooth. At most a quarter of this share of the posterior variance is given up for that.
    """

    softening = 0.05
    frequencies: Tensor
    amplitudes: Tensor

    def __init__(
        self, base: AnchoredDraws | LocalMean, sigma: Tensor, rng: RandomSource, mixing: Tensor | None, waves: int = 32
    ) -> None:
        super().__init__()
        self.base = base
        gp = base.gp
        self.rounding = nugget_floor(len(gp.x))
        # The residual varies over the spread of the data, or over the kernel's lengthscale where that is shorter.
        lengths = nonzero(gp.current_posterior().features.std(0))
        if len(gp.lengthscale):
            lengths = lengths.minimum(gp.lengthscale if len(gp.lengthscale) == len(lengths) else gp.lengthscale.min())
        self.register_buffer("frequencies", rng.normal((len(lengths), waves)) / lengths[:, None])
        white = rng.normal((len(sigma), 2 * waves, sigma.shape[2])) / math.sqrt(waves)
        self.register_buffer("amplitudes", sigma * (white if mixing is None else white @ mixing.mT))

    def forward(self, x: Tensor) -> Tensor:
        gp = self.base.gp
        points = x.flatten(0, 1)
        blocks = [self.base.residual_correlation(block) for block in points.split(gp.block_rows())]
        residual, whole = torch.cat(blocks, 1).clamp_min(0)
        # A square root would magnify the rounding error of a residual near zero. This has a finite slope there.
        size = residual * ((residual + self.softening * whole) / (1 + self.softening) + self.rounding).rsqrt()
        phases = gp.features_of(points) @ self.frequencies
        waves = size[:, None] * torch.cat([phases.cos(), phases.sin()], 1)
        return torch.baddbmm(self.base(x), waves.view(*x.shape[:2], -1), self.amplitudes)


def sample_functions(gp: Marginal, draws: int, rng: RandomSource, mixing: Tensor | None = None) -> GlobalDraws:
    """Draws that have the posterior's mean and spread at every input."""
    if gp.current_posterior().factor is None:
        return GlobalDraws(LocalMean(gp), _sample_sigma(gp, draws, rng, shared=mixing is not None), rng, mixing)
    anchored = AnchoredDraws(gp, _anchors_round_the_data(gp, rng), draws, rng, mixing)
    return GlobalDraws(anchored, anchored.sigma, rng, mixing)


class Interleaved(nn.Module):
    """The draws of several GPs as one batch. Draw i is from GP i modulo their number."""

    order: Tensor

    def __init__(self, parts: list[nn.Module], draws: int, device: torch.device) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        numbers = torch.arange(draws, device=device)
        self.register_buffer("order", torch.cat([numbers[k :: len(parts)] for k in range(len(parts))]).argsort())

    def interleave(self, values: list[Tensor]) -> Tensor:
        """Interleave the parts' values, into the order of the draws."""
        return values[0] if len(values) == 1 else torch.cat(values).index_select(0, self.order)

    def forward(self, x: Tensor) -> Tensor:
        return self.interleave([part(x[k :: len(self.parts)]) for k, part in enumerate(self.parts)])

    def residual_sd(self, x: Tensor) -> Tensor:
        """Return the (draw, point, output) standard deviation that the draws lack."""
        parts: list[AnchoredDraws] = list(self.parts)  # type: ignore[arg-type]
        return self.interleave([part.residual_sd(x[k :: len(parts)]) for k, part in enumerate(parts)])
