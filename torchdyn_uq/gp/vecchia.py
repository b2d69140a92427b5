"""The Vecchia approximation of PP-GP, for many points."""

import math
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np
import scipy
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.linalg import solve_triangular

from ..data.trajectories import nonzero
from ..support.checks import count, require_memory
from ..support.divergence import DivergenceWatch
from ..support.errors import InputError, NumericalError, warn
from ..support.factors import cholesky_or_nan
from ..support.module import evaluating
from ..support.operators import is_traced
from ..support.precision import in_ordinary_mode
from ..support.progress import progress
from ..support.random import RandomSource
from . import fitting, linalg
from .kernels import Correlation, diagonal, evaluate
from .model import PPGP
from .optimiser import restoring
from .run_checks import copied_runs, describe_copies

PILOT_POINTS = 500
BLOCK_VALUES = 2**21


def earlier_neighbours(points: np.ndarray, k: int) -> np.ndarray:
    """(point, k): each point's nearest neighbours among those before it, or −1 where there are fewer than k."""
    found = np.full((len(points), k), -1, dtype=np.int64)
    start = 1
    while start < len(points):
        stop = min(len(points), start + max(k, start // 2))
        tree = scipy.spatial.KDTree(points[:stop])
        pending = np.arange(start, stop)
        asked = 2 * k
        while len(pending):
            asked = min(asked, stop)
            near = np.reshape(tree.query(points[pending], asked, workers=-1)[1], (len(pending), asked))
            earlier = near < pending[:, None]
            order = np.argsort(~earlier, axis=1, kind="stable")[:, :k]
            found[pending, : order.shape[1]] = np.take_along_axis(np.where(earlier, near, -1), order, 1)
            pending = pending[earlier.sum(1) < np.minimum(k, pending)]
            asked = 2 * asked
        start = stop
    return found


class VecchiaGP(PPGP, tag="vecchia_gp"):
    """PP-GP in which each point depends only on its nearest neighbours, at a cost linear in the points.

    All outputs still share one kernel, and their trends and variances are integrated out. With
    all points as neighbours it is `PPGP`. It pays on noisy or rough data; a clean, smooth function
    is usually predicted better by `PPGP` on a subsample. It has no joint draws, weights,
    leave-one-out or feature map.

    Args:
        neighbours: how many earlier points, in a random order, each term of the likelihood conditions on.
        prediction_neighbours: how many training points each prediction conditions on.
        seed: of the order and the minibatches.
        **settings: as for `PPGP`.

    Examples:
        >>> x = torch.linspace(0, 6, 200)[:, None]
        >>> gp = uq.VecchiaGP(x, x.sin(), neighbours=10, lengthscale=2.0, nugget=1e-6).fit()
        >>> gp.predict([[1.0]]).mean.round(decimals=2).tolist()
        [[0.84]]
    """

    sets: Tensor | None
    neighbours: int

    def __init__(
        self, x: Any, y: Any, *, neighbours: int = 30, prediction_neighbours: int = 64, seed: int = 0, **settings: Any
    ) -> None:
        if settings.get("feature_map") is not None:
            raise InputError("VecchiaGP takes no feature_map, which would move the neighbours. Use PPGP.")
        object.__setattr__(self, "neighbours", count("neighbours", neighbours))
        super().__init__(x, y, **settings)
        if self._groups is not None:
            raise InputError("VecchiaGP takes no missing outputs (NaN), and no nugget='each'. Use PPGP.")
        self.prediction_neighbours = count("prediction_neighbours", prediction_neighbours)
        self.seed = count("seed", seed, 0)
        self.register_buffer("sets", None, persistent=False)
        self._tree: tuple[object, scipy.spatial.KDTree] | None = None

    def require_room(self, x: Tensor, y: Tensor) -> None:
        values = len(x) * (8 * min(self.neighbours, len(x)) + 6 * x.shape[1] + 6 * y.shape[1])
        require_memory(values, f"A Vecchia GP on {len(x):,} points", "Use fewer points or neighbours.", x.device)

    def _metric(self, features: Tensor) -> Tensor:
        """Coordinates in which near points are correlated ones."""
        kernel = self.covar_module
        return (kernel.scaled(features) if isinstance(kernel, Correlation) else features).detach()

    def find_neighbours(self) -> Tensor:
        """Order the points at random, and find each one's conditioning set at the current lengthscales."""
        order = RandomSource(self.seed, torch.device("cpu")).permutation(len(self.x)).numpy()
        points = self._metric(self.training_features()[0]).cpu().numpy()[order]
        if not np.isfinite(points).all():
            raise NumericalError("Training has left lengthscales that are not finite. Give a larger nugget.")
        found = earlier_neighbours(points, min(self.neighbours, len(points) - 1))
        sets = np.empty((len(points), found.shape[1] + 1), dtype=np.int64)
        sets[order] = np.column_stack([np.where(found < 0, -1, order[found]), order])
        self.sets = torch.from_numpy(sets).to(self.x.device)
        return self.sets

    def _whitened(self, rows: Tensor) -> Tensor:
        """(row, 1 + output + term): each point's log conditional scale, and its whitened outputs and basis."""
        sets = (self.find_neighbours() if self.sets is None else self.sets)[rows]
        present = sets >= 0
        flat = sets.clamp_min(0).flatten()
        x = self.x[flat]
        features = (x - self._origin()).unflatten(0, sets.shape)
        correlation = evaluate(self.covar_module, features, features) * (present[:, None] & present[..., None])
        factorise = linalg.cholesky_in_a_loss if torch.is_grad_enabled() else linalg.cholesky
        factor = factorise(self.with_nugget(correlation + torch.diag_embed((~present).to(x.dtype))))
        last = torch.nn.functional.pad(x.new_ones(len(sets), 1, 1), (sets.shape[1] - 1, 0))
        weights = solve_triangular(factor, last, upper=False, left=False)
        basis = self.basis(x).detach()
        values = torch.cat([self.detrended(self.y[flat], x, basis), basis], 1).unflatten(0, sets.shape)
        return torch.cat([factor[:, -1, -1:].log(), (weights @ values)[:, 0]], 1)

    def _origin(self) -> Tensor:
        stationary = isinstance(self.covar_module, Correlation)
        return self.basis.centre if stationary else torch.zeros_like(self.basis.centre)

    def _all_whitened(self) -> Tensor:
        rows = max(1, BLOCK_VALUES // min(self.neighbours + 1, len(self.x)) ** 2)
        return torch.cat([self._whitened(part) for part in torch.arange(len(self.x), device=self.x.device).split(rows)])

    def _likelihood_of(self, whitened: Tensor) -> Tensor:
        log_scale, y, basis = whitened.split([1, self.y.shape[1], len(self.x) - self.df], 1)
        targets = (y / nonzero(self.sizes)).index_select(1, self.active)
        return linalg.Regression.of(targets, basis).log_likelihood(log_scale.sum())

    def log_likelihood(self) -> Tensor:
        """The Vecchia log marginal likelihood of all the points."""
        return self._likelihood_of(self._all_whitened())

    def batch_loss(self, rows: Tensor, gather: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """`loss` estimated from some points' conditionals, with trend and variances integrated out within them.

        Args:
            gather: joins the terms of several processes, so that they share one batch.
        """
        whitened = self._whitened(rows) if gather is None else gather(self._whitened(rows))
        if len(whitened) <= len(self.x) - self.df:
            raise InputError(f"A batch of {len(whitened)} points is too small for this trend. Raise batch_size.")
        per_point = self._likelihood_of(whitened) / len(whitened) + self.log_prior() / len(self.x)
        return -per_point / max(1, len(self.active))

    def start_from_pilot(self) -> None:
        """Take hyperparameters from an exact fit to a few points, and find neighbours with them."""
        if fitting.hyperparameters(self):
            rows = RandomSource(self.seed, self.x.device).permutation(len(self.x))[:PILOT_POINTS]
            pilot = PPGP(**{**PPGP.saved_settings(self), "x": self.x[rows], "y": self.y[rows], "mean": None})
            fitting.fit(pilot, 2, 50, nats=0.1)
            fitting.copy_hyperparameters(pilot, self)
            if self.raw_nugget.requires_grad:  # near neighbours are far more alike than the pilot's points
                self.raw_nugget.data.clamp_(min=math.log(1e-10))
        self.find_neighbours()

    @in_ordinary_mode
    def fit(self, *, starts: int = 1, iterations: int = 200, batch_size: int = 512) -> Self:
        """Start from an exact fit to 500 points, then run Adam on minibatches.

        Args:
            starts: rounds of training; the neighbours are found anew for each.
            iterations: Adam steps in each round.

        Returns:
            The GP itself.
        """
        count("iterations", iterations), count("batch_size", batch_size)
        copies = copied_runs(self.x, self.y)
        if copies.any():
            warn(f"{describe_copies(copies)} A copy passes for an absence of noise, so drop them.")
        return self.estimate(starts, iterations, batch_size)

    def estimate(self, starts: int = 1, iterations: int = 200, batch_size: int = 512) -> Self:
        if fitting.free_parameters(self) and len(self.active):
            rng = RandomSource(self.seed, self.x.device)
            watch = DivergenceWatch("The Vecchia likelihood is no longer finite. Give a larger nugget.")
            with restoring(fitting.free_parameters(self)), evaluating(self), torch.enable_grad():
                self.start_from_pilot()
                for _ in range(count("starts", starts)):
                    optimiser = fitting.adam(self, 0.02)
                    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
                    for _ in progress(range(iterations), "Training"):
                        watch(self.batch_loss(rng.permutation(len(self.x))[:batch_size])).backward()
                        optimiser.step()
                        optimiser.zero_grad()
                        schedule.step()
                    watch.check()
                    self.find_neighbours()
        return self.condition()

    def solve_posterior(self) -> linalg.Posterior:
        """`weights` holds the residuals from the trend, and `q` the basis times R⁻¹, neither of them whitened."""
        _, y, whitened_basis = self._all_whitened().split([1, self.y.shape[1], len(self.x) - self.df], 1)
        fit = linalg.Regression.of(y, whitened_basis)
        basis = self.basis(self.x).detach()
        coefficients = solve_triangular(fit.r, fit.coefficients, upper=True)
        residuals = self.detrended(self.y, self.x, basis) - basis @ coefficients
        q = solve_triangular(fit.r, basis, upper=True, left=False)
        trend = coefficients + self.least_squares
        variances = fit.squares() / fit.df
        return linalg.Posterior(*self.training_features(), None, residuals, q, fit.r, trend, variances)

    def _nearest(self, features: Tensor) -> Tensor:
        """A k-d tree on the CPU. Elsewhere a direct search, which never waits for the device and can be traced."""
        posterior = self.current_posterior()
        k = min(self.prediction_neighbours, len(self.x))
        points = self._metric(features).nan_to_num(0, 0, 0)
        if not features.is_cpu or is_traced():
            return torch.cdist(points, self._metric(posterior.features)).topk(k, largest=False).indices
        if self._tree is None or self._tree[0] is not posterior:
            self._tree = (posterior, scipy.spatial.KDTree(self._metric(posterior.features).numpy()))
        return torch.as_tensor(self._tree[1].query(points.numpy(), k)[1]).reshape(len(points), k)

    def local_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self.current_posterior()
        features = self.features_of(x)
        basis = self.basis(x)
        near = self._nearest(features)
        known = posterior.features[near]
        covariance = self.with_nugget(evaluate(self.covar_module, known, known))
        # Checking the factor would wait for the device; a failure shows as NaN, which forecasts report.
        factor = linalg.cholesky(covariance) if x.is_cpu and not is_traced() else cholesky_or_nan(covariance)
        v = solve_triangular(factor, evaluate(self.covar_module, known, features[:, None]), upper=False)
        weights = solve_triangular(factor.mT, v, upper=True).mT
        u = solve_triangular(posterior.r, basis, upper=True, left=False) - (weights @ posterior.q[near])[:, 0]
        unexplained = diagonal(self.covar_module, features) - v.square().sum((1, 2))
        mean = basis @ posterior.coefficients + (weights @ posterior.weights[near])[:, 0]
        return mean, unexplained.clamp_min(0) + u.square().sum(1)

    def is_thread_safe(self) -> bool:
        return False

    def block_rows(self) -> int:
        return max(1, BLOCK_VALUES // min(self.prediction_neighbours, len(self.x)) ** 2)

    def mean_at(self, x: Tensor) -> Tensor:
        return self.moments_at(x)[0]

    def joint_correlations(self, x: Tensor) -> list[Any]:
        """Only its diagonal is known."""
        return [DiagLinearOperator(torch.cat([self.local_moments(block)[1] for block in x.split(self.block_rows())]))]

    def _exact_only(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError("VecchiaGP has no joint factor, which this needs. Use PPGP on a subsample.")

    sample = weights = leave_one_out = sample_hyperparameters = model = predict_joint = require_exact = _exact_only

    def saved_settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("neighbours", "prediction_neighbours", "seed")}
        return {**super().saved_settings(), **own}
