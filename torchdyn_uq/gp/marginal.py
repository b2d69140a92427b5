"""The parameters of a PP-GP, its marginal likelihood, and its posterior at given hyperparameters."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import gpytorch
import pandas as pd
import torch
from linear_operator import to_linear_operator
from torch import Tensor, nn

from ..data.frames import as_pandas, column_names
from ..data.trajectories import nonzero
from ..support.checks import as_matrix, as_tensor, choice, positive, require_memory
from ..support.errors import InputError, NotFittedError, warn
from ..support.module import evaluating
from ..support.precision import in_ordinary_mode, make_trainable
from . import linalg
from .groups import FACTOR_VALUES, Group, GroupedPosterior, NuggetProfile, groups_by_gaps
from .joint_prediction import JointPredictor
from .kernels import Correlation, evaluate, log_constraint
from .limits import PERIODIC, nearest_allowed
from .networks import checked_network, collapse_penalty
from .prior import JointlyRobustPrior
from .trend import Trend, TrendLike
from .trend_fit import MIN_DF, TrendFit

#: Where outputs are missing in more ways than this, the likelihood counts those of the commonest patterns.
MOST_PATTERNS = 64
#: The rest of a `state_dict` is what a subclass has added.
OWN_STATE = frozenset(
    {"x", "y", "least_squares", "sizes", "active", "spans", "basis", "covar_module", "feature_map", "mean"}
    | {"raw_nugget", "raw_nugget_constraint", "range_and_nugget_prior"}
)


def nugget_floor(points: int) -> float:
    """The smallest nugget that estimation considers. Below it, rounding error rivals the model's own."""
    return max(1e-14, points * 2.0**-53)


def _range_and_nugget(gp: "Marginal") -> Tensor:
    ranges = [1 / kernel.lengthscale.flatten() for kernel in gp.ranged_kernels()]
    return torch.cat([*ranges, gp.tracked_nugget().reshape(1)])


def _log_priors(owner: Any, like: Tensor) -> Iterator[Tensor]:
    """The log density of each registered prior. Outside its support that is minus infinity, and no error."""
    for _, module, prior, closure, _ in owner.named_priors():
        try:
            yield prior.log_prob(closure(module)).sum()
        except ValueError:
            yield like.new_tensor(-math.inf)


def _in_order_of(x: Any, y: Any) -> Any:
    """The outputs, with their rows in the order of the inputs' where both are tables with the same labels.

    Rows that are only counted from 0 have no labels: a table that was shuffled may have been given new outputs.
    """
    if not all(isinstance(table, pd.DataFrame | pd.Series) for table in (x, y)) or x.index.equals(y.index):
        return y
    if len(x) != len(y) or not x.index.is_unique or not x.index.isin(y.index).all():
        return y
    if any(table.index.equals(pd.RangeIndex(len(x))) for table in (x, y)):
        warn("x and y number their rows in different orders, and are paired by position. To pair by number, sort them.")
        return y
    return y.loc[x.index]


class Marginal(JointPredictor, gpytorch.models.GP):
    """All of `PPGP` but the estimation of its hyperparameters. The arguments are described there."""

    active: Tensor
    spans: Tensor
    least_squares: Tensor
    sizes: Tensor
    copies: Tensor | None
    range_and_nugget_prior: Any
    register_prior: Any
    register_constraint: Any
    named_priors: Any

    @in_ordinary_mode
    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        kernel: str | gpytorch.kernels.Kernel = "matern52",
        isotropic: bool = False,
        trend: TrendLike = "constant",
        lengthscale: Any = None,
        nugget: float | str | None = None,
        prior: str | gpytorch.priors.Prior | None = "jointly_robust",
        feature_map: nn.Module | None = None,
        mean: nn.Module | None = None,
    ) -> None:
        super().__init__()
        x = as_pandas(x)
        self.input_names = column_names(x) if isinstance(x, pd.DataFrame) else None
        y = _in_order_of(x, as_pandas(y))
        self.output_names = column_names(y) if isinstance(y, pd.DataFrame) else None
        x = as_matrix("x", x, "(point, input)").detach()
        y = as_matrix("y", y, "(point, output)", gaps=True).detach()
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows and y has {len(y)}. They must have one row for each point.")
        if x.is_complex() or y.is_complex():
            raise InputError("PPGP takes real data. Give the real and imaginary parts as separate columns.")
        self.require_room(x, y)
        self.hold(x=x.clone(), y=y.to(x.device, copy=True))
        self.register_buffer("copies", None, persistent=False)
        self.has_own_nuggets = isinstance(nugget, str) and bool(choice("nugget", nugget, ["each"]))
        self._given = {"isotropic": isotropic, "trend": trend, "lengthscale": lengthscale, "nugget": nugget}
        self._given.update(kernel=kernel, prior=prior, feature_map=feature_map, mean=mean)
        if type(kernel) is Correlation:  # another model's, which is saved by its name as that one's is
            self._given.update(kernel=kernel.family, isotropic=not kernel.product)
        self.feature_map = checked_network("feature_map", feature_map, x, None)
        self.mean = checked_network("mean", mean, x, y.shape[1])
        self.basis = Trend.on(trend, x)
        self._group_outputs()
        self._build_kernel(kernel, isotropic, lengthscale)
        self._build_nugget(nugget_floor(len(x)) if isinstance(nugget, str) else nugget)
        if isinstance(prior, str):
            choice("prior", prior, ["jointly_robust"])
            prior = JointlyRobustPrior(self.spans, len(x))
        if prior is not None:
            self.register_prior("range_and_nugget_prior", prior, _range_and_nugget)
        self.to(x.device).train()
        self.posterior = None
        self._conditioned_at: Tensor | None = None
        self._untrained: Tensor | None = self._snapshot() if any(p.requires_grad for p in self.parameters()) else None

    def require_room(self, x: Tensor, y: Tensor) -> None:
        require_memory(
            10 * len(x) ** 2 + 8 * y.numel(),
            f"An exact GP on {len(x):,} points",
            "Use VecchiaGP, or fewer points (max_pairs).",
            x.device,
        )

    def observed(self) -> Tensor:
        """(point, output) which values count: those that are not missing, in runs that are not copies."""
        return ~self.y.isnan() if self.copies is None else ~self.y.isnan() & ~self.copies[:, None]

    def leave_out_copies(self, copies: Tensor) -> None:
        """Ignore some (point,) runs from now on."""
        self.copies = copies
        self._group_outputs()
        self.posterior = self._conditioned_at = None

    def _groups_on_device(self) -> list[Group]:
        return [Group(*(part.to(self.x.device) for part in group)) for group in self._groups or ()]

    def _group_outputs(self) -> None:
        """Find which outputs share their runs. Those that the trend fits exactly stay out of the likelihood."""
        basis = self.basis(self.x).detach()
        self.df = len(basis) - basis.shape[1]
        if self.df < MIN_DF:
            raise InputError(
                f"Too few rows: a trend of {basis.shape[1]} term(s) needs at least {basis.shape[1] + MIN_DF} points, "
                f"and there are {len(basis)}. Give more points or a simpler trend."
            )
        is_plain = self.copies is None and not self.has_own_nuggets and (self.y.is_meta or not self.y.sum().isnan())
        self._groups = None if is_plain else groups_by_gaps(self.observed())
        if self._groups is not None:
            size = 2 * len(self._groups) * len(basis) ** 2
            require_memory(size, f"{len(self._groups):,} patterns of missing outputs", "Fill in scattered gaps.")
        fit = TrendFit.of(basis, self.y, self._groups, self.output_names)
        self.hold(least_squares=fit.coefficients, sizes=fit.largest_residuals, active=fit.inexact_outputs())

    def _build_kernel(self, kernel: str | gpytorch.kernels.Kernel, isotropic: bool, lengthscale: Any) -> None:
        with torch.no_grad(), evaluating(self):
            features = self.training_features()[0]
        extent = features.amax(0) - features.amin(0)
        if isinstance(kernel, gpytorch.kernels.Kernel):
            make_trainable(kernel)
            self.covar_module = kernel.double().to(features.device)
        else:
            self.covar_module = Correlation(kernel, None if isotropic else len(extent)).to(features.device)
        spans = [extent.new_zeros(0)]
        for part in self.ranged_kernels():
            seen = extent if part.active_dims is None else extent[part.active_dims]
            size = part.lengthscale.numel()
            seen = torch.ones_like(seen) if isinstance(part, PERIODIC) else seen  # its lengthscale has no unit
            if size not in (1, len(seen)):
                raise InputError(
                    f"The kernel has {size} lengthscales for {len(seen)} inputs. Correct its ard_num_dims."
                )
            spans.append(seen if size == len(seen) else seen.norm().expand(size))
        self.hold(spans=torch.cat(spans))
        if lengthscale is None:
            if isinstance(kernel, str):
                self.set_lengthscale(nonzero(self.spans))
            elif not math.isfinite(sum(_log_priors(self.covar_module, self.x), self.x.new_zeros(())).item()):
                self.set_lengthscale(self.lengthscale)
            return
        values = as_tensor("lengthscale", lengthscale).detach().flatten().to(features.device)
        if len(values) not in (1, len(self.spans)) or not ((values > 0) & values.isfinite()).all():
            raise InputError(
                f"lengthscale must be one positive number or {len(self.spans)} of them; got {lengthscale!r}."
            )
        self.set_lengthscale(values.expand(len(self.spans)), exactly=True)
        for part in self.ranged_kernels():
            part.raw_lengthscale.requires_grad_(False)

    def _build_nugget(self, nugget: float | None) -> None:
        floor = nugget_floor(len(self.x)) if nugget is None else positive("nugget", nugget, zero=True)
        # A fixed nugget is its floor exactly: exp(−1000) is 0.
        raw = torch.tensor(-9.0 if nugget is None else -1000.0, dtype=torch.float64)
        self.register_parameter("raw_nugget", nn.Parameter(raw, requires_grad=nugget is None))
        self.register_constraint("raw_nugget", log_constraint(floor))

    def ranged_kernels(self) -> list[gpytorch.kernels.Kernel]:
        """The parts of the kernel that have a lengthscale."""
        return [part for part in self.covar_module.modules() if getattr(part, "has_lengthscale", False)]

    def set_lengthscale(self, values: Tensor, *, exactly: bool = False) -> None:
        """Give every part its share of some lengthscales, or the nearest that its constraint and prior allow."""
        parts = self.ranged_kernels()
        for part, value in zip(parts, values.split([p.lengthscale.numel() for p in parts]), strict=True):
            value = value.reshape(part.lengthscale.shape)
            part.lengthscale = (
                value if isinstance(part, Correlation) or exactly else nearest_allowed(part, "lengthscale", value)
            )

    @property
    def lengthscale(self) -> Tensor:
        """The current lengthscales."""
        return torch.cat([self.spans[:0], *(part.lengthscale.detach().flatten() for part in self.ranged_kernels())])

    @property
    def nugget(self) -> Tensor:
        """The current nugget. With `nugget="each"` it is (output,)."""
        if not self.has_own_nuggets:
            return self.tracked_nugget().detach()
        self.require_fitted()
        return self.in_order([part.nugget.expand_as(part.posterior.variances) for part in self.parts()])

    def training_features(self) -> tuple[Tensor, Tensor, Tensor]:
        """The kernel's inputs, with the shift and stretch that made them.

        A network's features are standardised, so that it cannot gain likelihood by shrinking them.
        """
        raw = self.embedded(self.x)
        shift = raw.mean(0)
        stretch = torch.ones_like(raw[0])
        if self.feature_map is not None:
            stretch = (raw.var(0) + 1e-12).sqrt()
        elif not isinstance(self._given["kernel"], str):
            shift = torch.zeros_like(shift)  # the user's kernel need not be stationary
        return (raw - shift) / stretch, shift, stretch

    def detrended(self, y: Tensor, x: Tensor, basis: Tensor) -> Tensor:
        """Outputs less their least-squares trend. That changes no result, and spares the solves a large offset."""
        return torch.addmm(y if self.mean is None else y - self.network_mean(x), basis, self.least_squares, alpha=-1)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """In training mode, the prior that all outputs share, before trend, variance and nugget.

        In evaluation mode, the posterior of the latent function at the current hyperparameters.
        """
        if not self.training:
            self._untrained = None
            return self.posterior_at(x)
        _, shift, stretch = self.training_features()
        features = (self.embedded(x) - shift) / stretch
        correlation = to_linear_operator(evaluate(self.covar_module, features, features))
        return gpytorch.distributions.MultivariateNormal(features.new_zeros(len(x)), correlation)

    def likelihood_under(self, correlation: Tensor, y: Tensor, nugget: Tensor | None = None) -> Tensor:
        """The log marginal likelihood of some outputs, for these correlations of the training inputs."""
        basis = self.basis(self.x).detach()
        nugget = self.tracked_nugget() if nugget is None else nugget
        targets = self.detrended(y, self.x, basis).div_(nonzero(self.sizes))
        if self._groups is None:
            targets = targets if len(self.active) == len(self.sizes) else targets.index_select(1, self.active)
            return linalg.log_likelihood(correlation, nugget, targets, basis)
        total = correlation.new_zeros(())
        for group in self._groups_on_device()[:MOST_PATTERNS]:
            group = group._replace(outputs=group.outputs[torch.isin(group.outputs, self.active)])
            matrix, terms = group.square(correlation), (group.of(targets), basis[group.rows])
            if self.has_own_nuggets:
                total = total + NuggetProfile(matrix, *terms, nugget_floor(len(self.x))).log_likelihood()
            else:
                total = total + linalg.log_likelihood(matrix, nugget, *terms)
        return total

    def log_likelihood(self) -> Tensor:
        """Evaluate the marginal likelihood at the current hyperparameters.

        Returns:
            Its logarithm, up to a constant that depends only on the data and the trend.
        """
        features = self.training_features()[0]
        return self.likelihood_under(evaluate(self.covar_module, features, features), self.y)

    def log_prior(self) -> Tensor:
        """Evaluate the priors at the current hyperparameters.

        Returns:
            The sum of all registered log priors.
        """
        return sum(_log_priors(self, self.x), self.x.new_zeros(()))

    def loss(self) -> Tensor:
        """Evaluate what `fit` and Lightning minimise.

        With a feature map, a penalty keeps the features from collapsing onto each other.

        Returns:
            Minus the log marginal posterior, for each observed value.
        """
        loss = -(self.log_likelihood() + self.log_prior()) / (len(self.x) * max(1, len(self.active)))
        return loss if self.feature_map is None else loss + collapse_penalty(self.training_features()[0])

    def solve_posterior(self) -> linalg.Posterior | GroupedPosterior:
        features, shift, stretch = self.training_features()
        basis = self.basis(self.x).detach()
        correlation = evaluate(self.covar_module, features, features)
        targets = self.detrended(self.y, self.x, basis)

        def solve(matrix: Tensor, y: Tensor, rows: Tensor | slice, outputs: Tensor | slice) -> linalg.Posterior:
            factor = linalg.cholesky(matrix)
            fit = linalg.whiten(factor, y, basis[rows])
            weights = torch.linalg.solve_triangular(factor.mT, fit.residual, upper=True)
            trend = torch.linalg.solve_triangular(fit.r, fit.coefficients, upper=True) + self.least_squares[:, outputs]
            variances = fit.squares() / fit.df
            return linalg.Posterior(features[rows], shift, stretch, factor, weights, fit.q, fit.r, trend, variances)

        if self._groups is None:
            return solve(self.with_nugget(correlation), targets, slice(None), slice(None))
        parts = [
            (group, nugget, solve(self.with_nugget(group.square(correlation), nugget), group.of(targets), *group))
            for group, nugget in self._groups_with_nuggets(correlation, targets, basis)
        ]
        return GroupedPosterior.of(parts, len(self.x))

    def _groups_with_nuggets(self, correlation: Tensor, targets: Tensor, basis: Tensor) -> list[tuple[Group, Tensor]]:
        groups = self._groups_on_device()
        if not self.has_own_nuggets:
            return [(group, self.tracked_nugget()) for group in groups]
        floor = nugget_floor(len(self.x))
        budget = FACTOR_VALUES / (len(groups) * len(self.x) ** 2)
        profiles = (
            NuggetProfile(each.square(correlation), each.of(targets), basis[each.rows], floor) for each in groups
        )
        return [part for group, profile in zip(groups, profiles, strict=True) for part in profile.split(group, budget)]

    def condition(self) -> Self:
        """Condition on the data at the current hyperparameters, without estimating them, and enter evaluation mode.

        Returns:
            The GP itself.
        """
        self._condition()
        self.eval()
        return self

    @in_ordinary_mode
    def _condition(self) -> None:
        with torch.no_grad(), evaluating(self):
            self.posterior = self.solve_posterior()
        self._conditioned_at = self._snapshot()
        self._untrained = None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """The posterior is made again from what is loaded. The first release kept one in its state."""
        for name in [name for name in state if name.startswith(f"{prefix}posterior.")]:
            del state[name]
        self.posterior = self._conditioned_at = self._untrained = None
        super()._load_from_state_dict(state, prefix, *others)

    @contextmanager
    def tracking_gradients(self) -> Iterator[None]:
        """Condition with a graph, so that predictions are differentiable in every parameter."""
        self.parts()
        kept = self.posterior
        self.posterior = self.solve_posterior()
        try:
            yield
        finally:
            self.posterior = kept

    def _snapshot(self) -> Tensor:
        return torch.cat([parameter.detach().flatten().double() for parameter in self.parameters()])

    def require_fitted(self) -> None:
        """Also bring the posterior up to date, if the user's own optimiser has moved the parameters."""
        if self.x.device.type == "meta":
            return
        now = self._snapshot()
        if self._untrained is not None and torch.equal(now, self._untrained.to(now.device)):
            raise NotFittedError("This model has hyperparameters to estimate. Call fit() first.")
        if self._conditioned_at is None or not torch.equal(now, self._conditioned_at.to(now.device)):
            self._condition()

    def saved_settings(self) -> dict[str, Any]:
        given = {**self._given, "feature_map": self.feature_map, "mean": self.mean}
        if given["lengthscale"] is not None:
            given["lengthscale"] = as_tensor("lengthscale", given["lengthscale"]).tolist()
        return {"x": self.x, "y": self.y, **given}

    def with_same_settings(self, x: Tensor, y: Tensor, **changes: Any) -> Self:
        """Build an unfitted model with the same settings, on other data."""
        return type(self)(**{**self.saved_settings(), "x": x, "y": y, **changes})

    def share_hyperparameters(self, x: Tensor, y: Tensor) -> Self:
        """Build a model on other data that shares this one's kernel and networks, and holds its nugget."""
        return self.with_same_settings(
            x,
            y,
            kernel=self.covar_module,
            lengthscale=None,
            nugget="each" if self.has_own_nuggets else self.nugget.item(),
            prior=None,
        )

    def condition_on_pairs(self, x: Tensor, y: Tensor) -> Self:
        """Condition this model's hyperparameters and networks on other data, as a new model."""
        return self.share_hyperparameters(x, y).condition()

    def saved_state(self) -> dict[str, Any]:
        self.require_fitted()
        raw = {name: value for name, value in self.named_parameters() if name.endswith(("raw_nugget", "lengthscale"))}
        state = {"raw": raw, "floor": self.raw_nugget_constraint.lower_bound.item(), "df": self.df}
        buffers = {name: getattr(self, name) for name in ("least_squares", "sizes", "active", "spans")}
        names: dict[str, Any] = {"input_names": self.input_names, "output_names": self.output_names}
        added = {name: x for name, x in self.state_dict().items() if name.partition(".")[0] not in OWN_STATE}
        names |= {"added": added} if added else {}
        return {**state, **buffers, **names, "basis": self.basis, "posterior": self.posterior, "copies": self.copies}

    def restore_state(self, state: dict[str, Any]) -> None:
        self.raw_nugget_constraint.lower_bound.fill_(state.pop("floor"))
        with torch.no_grad():
            for name, value in state.pop("raw").items():
                self.get_parameter(name).copy_(value)
        if (copies := state.pop("copies", None)) is not None:
            self.leave_out_copies(copies)
        if "added" in state:
            self.load_state_dict(state.pop("added"), strict=False)
        super().restore_state(state)
        if self._given["prior"] == "jointly_robust":  # its spans are those of the features before they were trained
            self.range_and_nugget_prior.weights = JointlyRobustPrior(self.spans, len(self.x)).weights
        self._conditioned_at = self._snapshot()
        self._untrained = None
