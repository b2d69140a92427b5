"""Gibbs sampling of the shipped priors: the horseshoe, measurement noise, or both. All chains run as one batch.

Given the states, the data enters only through its Gram matrix. Given the parameters, the states are drawn by the
simulation smoother (Durbin and Koopman, 2002). What has no closed form takes Metropolis steps.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...gp.linalg import cholesky
from ...inference import kalman
from ...support.checks import require_memory
from ...support.progress import progress
from ...support.random import RandomSource
from .noise_likelihood import error_model
from .sites import Regression, horseshoe_scales, intercept_shift

#: Sweeps for each draw that is kept.
THINNING = 2
#: Under measurement noise the one-step residuals overstate Σ, so its prior's root is this share of theirs.
NOISY_SHARE = 0.1
#: The noises get this many proposals at once, as far as their filters hold this many values.
MOST_PROPOSALS = 7
PROPOSAL_VALUES = 20_000


class Gibbs:
    """The chains' current values. `weights` is [A, B], (chain, rank, regressor), for the centred states."""

    def __init__(self, data: Regression, chains: int, seed: int, *, sparse: bool, noisy: bool) -> None:
        self.data = data
        self.rng = RandomSource(seed, data.next.device)
        self.sparse = sparse
        self.noisy = noisy
        self.rank = data.next.shape[1]
        size = len(data.prior.mean)
        require_memory(4 * chains * (self.rank * size) ** 2 * sparse, "Gibbs sampling", "Lower the rank, or use SVI.")
        self.weights = data.conjugate.mean.mT.expand(chains, -1, -1)
        self.sigma, self.noise = (
            data.guess[name].expand(chains, *data.guess[name].shape) for name in ("Sigma", "noise")
        )
        self.local = data.next.new_ones(chains, self.rank, self.rank)
        self.overall = data.next.new_full((chains,), len(data.next) ** -0.5)
        root = data.prior.scale_root * (NOISY_SHARE if noisy else 1)
        self.scatter = root.mT @ root
        # The precision of the weights whose prior is conjugate.
        self.precision = data.prior.precision_root.diagonal().square().clone()
        self.precision[: self.rank * sparse] = 0
        self.x = torch.cat([data.current, data.drive], 1)
        self.y = data.next
        self.stride = 0.2 * torch.diag(self._sizes()[0])
        self.visited: list[Tensor] = []

    def _sizes(self) -> Tensor:
        """(chain, 2 · rank) the standard deviations of both noises."""
        return torch.cat([self.sigma.diagonal(0, 1, 2).sqrt(), self.noise], 1)

    def _metropolis(self, value: Tensor, step: Tensor, log_density: Callable[[Tensor], Tensor]) -> Tensor:
        """A step in the logarithm of positive values, accepted by each element of the density of that logarithm."""
        proposed = value * step.exp()
        gain = log_density(proposed) - log_density(value)
        return torch.where(self.rng.uniform(gain.shape).log() < gain, proposed, value)

    def _draw_weights(self) -> None:
        chains, rank, size = self.weights.shape
        gram = self.x.mT @ self.x + torch.diag(self.precision)
        cross = self.y.mT @ self.x
        white = self.rng.normal((chains, rank, size))
        if not self.sparse:
            factor = cholesky(gram)
            centre = solve_triangular(factor.mT, cross, upper=True, left=False)
            self.weights = solve_triangular(factor, centre + cholesky(self.sigma) @ white, upper=False, left=False)
            return
        inverse = torch.cholesky_inverse(cholesky(self.sigma))
        joint = (inverse[:, :, None, :, None] * gram[..., None, :, None, :]).reshape(chains, rank * size, -1)
        own = horseshoe_scales(self.data, self.overall, self.local).pow(-2)
        factor = cholesky(joint + torch.diag_embed(torch.nn.functional.pad(own, (0, size - rank)).flatten(1)))
        centre = solve_triangular(factor, (inverse @ cross).flatten(1)[..., None], upper=False)
        self.weights = solve_triangular(factor.mT, centre + white.flatten(1)[..., None], upper=True).view_as(white)

    def _draw_sigma(self) -> None:
        errors = self.y - self.x @ self.weights.mT
        scatter = self.scatter + errors.mT @ errors + self.weights * self.precision @ self.weights.mT
        df = (
            self.data.prior.df
            + errors.shape[-2]
            + (self.precision > 0).sum()
            - torch.arange(self.rank, device=errors.device)
        )
        diagonal = (2 * self.rng.gamma((df.to(errors) / 2).repeat(len(scatter), 1))).sqrt()
        bartlett = self.rng.normal(scatter.shape).tril(-1) + torch.diag_embed(diagonal)
        root = solve_triangular(bartlett, cholesky(scatter).mT, upper=False)
        self.sigma = root.mT @ root

    def _draw_scales(self) -> None:
        a = self.weights[..., : self.rank]
        usual = len(self.data.next) ** -0.5

        def entries(overall: Tensor, local: Tensor) -> Tensor:
            scale = horseshoe_scales(self.data, overall, local)
            return -(a / scale).square() / 2 - scale.log() + _log_half_cauchy(local)

        for _ in range(2):
            self.local = self._metropolis(
                self.local, 1.5 * self.rng.normal(a.shape), lambda x: entries(self.overall, x)
            )
        step = self.rng.normal(self.overall.shape) * 1.5 / self.rank
        self.overall = self._metropolis(
            self.overall, step, lambda x: entries(x, self.local).sum((1, 2)) + _log_half_cauchy(x / usual)
        )
        # Trading the global scale against the local ones leaves A's prior as it is, and frees the global one.
        products = self.local * self.overall[:, None, None]
        step = self.rng.normal(self.overall.shape) * 3 / self.rank
        self.overall = self._metropolis(
            self.overall,
            step,
            lambda x: _log_half_cauchy(products / x[:, None, None]).sum((1, 2)) + _log_half_cauchy(x / usual),
        )
        self.local = products / self.overall[:, None, None]

    def _system(
        self, sigma: Tensor, noise: Tensor, weights: Tensor
    ) -> tuple[kalman.TransitionModel, kalman.ObservationModel]:
        location = torch.cat([self.data.current, self.data.drive], 1) @ weights.mT
        return error_model(
            weights[..., : self.rank], sigma, noise.square(), location - self.data.next, self.data.linked
        )

    def _trade_noises(self, adapt: bool) -> None:
        """Rescale both noises with the states integrated out. Given the states, they could hardly move.

        Several proposals cost little more than one. They and the current value lie alike round a random centre,
        so the next value is one of them in proportion to its density (Tjelmeland, 2004).
        """
        chains = len(self.noise)
        data = self.data
        options = 1 + max(1, min(MOST_PROPOSALS, PROPOSAL_VALUES // (chains * len(data.next) * self.rank**2)))
        offsets = self.rng.normal((options, chains, 2 * self.rank)) @ self.stride.mT * options**0.25 / 2
        sizes = self._sizes() + offsets - offsets[0]  # not in logarithms, where a small noise has a long tail
        stretch, noise = sizes.abs().chunk(2, 2)
        stretch = stretch / stretch[0]
        noise = noise.flatten(0, 1)
        sigma = (self.sigma * stretch[..., None, :] * stretch[..., None]).flatten(0, 1)
        weights = self.weights.repeat(options, 1, 1)
        transitions, observations = self._system(sigma, noise, weights)
        factor, failed = torch.linalg.cholesky_ex(sigma)
        scatter = self.scatter + weights * self.precision @ weights.mT
        power = data.prior.df + (self.precision > 0).sum()  # with the Jacobian of the stretch
        density = kalman.filter_all(transitions, observations).log_likelihood(observations)[
            :, 0
        ] - power * factor.diagonal(0, 1, 2).log().sum(1)
        density += (noise.log() - noise.square() / data.guess["Sigma"].diagonal() / 2).sum(1)
        density -= torch.cholesky_solve(scatter, factor).diagonal(0, 1, 2).sum(1) / 2
        density = density.masked_fill(failed != 0, torch.nan).view(options, chains) - sizes.log().sum(2)
        density = density.nan_to_num(-torch.inf)
        gumbel = -(-self.rng.uniform(density.shape).log()).log()
        chosen = torch.arange(chains, device=noise.device) + chains * (density + gumbel).argmax(0)
        self.sigma = sigma[chosen]
        self.noise = noise[chosen]
        if adapt:
            self.visited.append(self._sizes())
            if len(self.visited) % 50 == 0:
                spread = torch.cat(self.visited[len(self.visited) // 2 :]).mT.cov()
                self.stride = (
                    cholesky(spread + 1e-4 * torch.diag(self._sizes().mean(0).square())) * 2 / len(spread) ** 0.5
                )

    def _draw_states(self) -> None:
        """Then the noise given them, by proposals from its likelihood alone."""
        data = self.data
        a = self.weights[..., : self.rank]
        transitions, observations = self._system(self.sigma, self.noise, self.weights)
        process, seen, first = self.rng.normal((3, *transitions.offset.shape))
        linked = torch.nn.functional.pad(data.linked, (1, 0))[:, None, None, None]
        first = self.noise[..., None] * first
        made = kalman.recur(
            transitions.matrix, transitions.offset + cholesky(self.sigma) @ process + a @ first * ~linked
        )
        transitions = transitions._replace(offset=torch.zeros_like(made))
        observations = observations._replace(y=-made - self.noise[..., None] * seen)
        smoothed = kalman.smooth(transitions, observations, kalman.filter_all(transitions, observations))
        after = made + smoothed.states.mean
        before = torch.where(
            linked, after.roll(1, 0), first + self.noise[..., None].square() * (a.mT @ smoothed.process.mean)
        )
        self.x = torch.cat([data.current + before[..., 0].transpose(0, 1), data.drive.expand(len(a), -1, -1)], 2)
        self.y = data.next + after[..., 0].transpose(0, 1)
        squares = (after.square() + before.square() * ~linked).sum((0, 3))
        count = len(after) + (~linked).sum()
        proposed = (squares / 2 / self.rng.gamma(((count - 1) / 2).to(squares).expand_as(squares).contiguous())).sqrt()
        gain = (self.noise.square() - proposed.square()) / data.guess["Sigma"].diagonal() / 2
        self.noise = torch.where(self.rng.uniform(gain.shape).log() < gain, proposed, self.noise)

    def sweep(self, *, adapt: bool) -> dict[str, Tensor]:
        """Draw everything once, and return the sites."""
        if self.noisy:
            self._trade_noises(adapt)
            self._draw_states()
        self._draw_weights()
        self._draw_sigma()
        a, b = self.weights.tensor_split([self.rank], 2)
        sites = {"A": a, "Sigma": self.sigma, **({"B": b + intercept_shift(self.data, a)} if b.numel() else {})}
        if self.sparse:
            self._draw_scales()
            sites |= {"global_scale": self.overall, "local_scale": self.local}
        return {**sites, "noise": self.noise} if self.noisy else sites

    def run(self, draws: int, warmup: int) -> dict[str, Tensor]:
        """The sites, (chain, draw, ...), with about `draws` draws in all."""
        kept = []
        first = THINNING * warmup // 2
        for number in progress(range(first + THINNING * -(-draws // len(self.noise))), "Sampling"):
            sites = self.sweep(adapt=number < first)
            if number >= first and (number - first) % THINNING == 0:
                kept.append(sites)
        return {name: torch.stack([sites[name] for sites in kept], 1) for name in kept[0]}


def _log_half_cauchy(x: Tensor) -> Tensor:
    """The log density of log x."""
    return x.log() - x.square().log1p()
