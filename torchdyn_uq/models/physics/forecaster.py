"""The user's equations, a posterior for their parameters, and a GP for what they lack."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import gpytorch
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ...core.forecast import Forecast
from ...core.policy import Calibration, InflationLimits
from ...core.process import Process
from ...core.wrapper import core_of
from ...data.trajectories import Trajectories, moments, nonzero
from ...forecasting.forecaster import Forecaster
from ...forecasting.record import record_of
from ...inference.diagnostics import as_arviz
from ...selection.calibration import largest_error
from ...support.checks import as_matrix, as_tensor, choice, count
from ...support.errors import InputError, NumericalError, warn
from ...support.random import RandomSource
from . import reporting
from .checks import try_functions
from .discrepancy import NetworkDiscrepancy
from .exact import can_sample, is_trusted, sample_exact
from .fitting import fit_system, has_networks, system_of, warn_of_doubts
from .functions import Field, Likelihood, Sensors
from .priors import check_prior, is_function
from .problem import Problem
from .process import PhysicsProcess
from .pyro_model import pyro_model
from .system import Draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESERVED = ("initial", "noise", "discrepancy", "disturbances", "y")
SUMMARY_DRAWS = 2000
#: From so many values in a row of all the runs together, a device is worth its while.
MANY_STATES = 100


def _check_initial(initial: Any) -> Any:
    """Return a prior or a function as it is, and known values as a tensor."""
    if initial is None or isinstance(initial, Distribution) or callable(initial):
        return initial if initial is None else check_prior("initial", initial)
    values = as_tensor("initial", initial)
    if values.ndim > 1 or values.is_complex() or not values.isfinite().all():
        raise InputError(
            "Known values of initial must be one finite number for each state. For runs that start differently, give a "
            "function (u, p) of their first inputs."
        )
    return values.double()


class PhysicsForecaster(Forecaster, tag="physics_forecaster"):
    """Your own differential equations, with a posterior for their parameters and a model of what they lack.

        dx/dt = field(x, u, p) + δ(x, u) + process noise,    y ~ likelihood(observe(x, p), u, p)

    δ is the *discrepancy* (Kennedy and O'Hagan, "Bayesian calibration of computer models", 2001). The fit needs no
    starting values: it begins from many prior draws at once.

    Args:
        field: the time derivative, (..., state), in the data's units. `x` is (..., state), `u` is (..., input), and
            each `p[name]` has the shape of `x[..., 0]`, followed by that of its prior. It may be a module, whose
            weights are then trained. Like any of these functions, it may take the time since its run began, as `t`.
        priors: for each parameter by name, a Pyro distribution, or a function of the parameters `p` before it.
        observe: what the sensors show, (..., column). By default they show the whole state.
        likelihood: a function `(shown, u, p)` that returns the Pyro distribution of a row's readings, or a list with
            one for each column. By default they have Gaussian noise.
        initial: a run's first state: a prior, known values, or a function `(u, p)` of its first inputs that returns
            either. It is vague by default, so give it if some states are hidden.
        noise: the prior of each column's standard deviation, without a likelihood. It is vague by default.
        inputs: "held" if an input keeps its value until the next row, or "smooth" if rows sample a smooth signal.
        discrepancy: "gp", which finds the states and inputs that δ depends on; a GPyTorch kernel on the standardised
            states and inputs; a network from those to (point, state); or None, for an exact ODE with no process noise.
        per_run: the parameters that differ from run to run. A history's own values are inferred from it. With
            priors that are functions, they make a hierarchy.
        calibrate, seed: as for `Forecaster`.

    Examples:
        >>> def decay(x, u, p):
        ...     return -p["rate"][..., None] * x
        >>> noise = torch.randn(20, generator=torch.Generator().manual_seed(0))
        >>> y = torch.exp(-0.2 * torch.arange(20.0)) + 0.01 * noise
        >>> priors = {"rate": pyro.distributions.LogNormal(0.0, 1.5)}
        >>> model = uq.PhysicsForecaster(decay, priors, discrepancy=None, calibrate=False).fit(y)
        >>> round(float(model.sample_posterior(500)["rate"].mean()), 1)
        0.2
    """

    takes_gaps = takes_uneven = _takes_any_stamps = True
    field: Field
    observe: Sensors | None
    likelihood: Likelihood | None
    initial: Any
    discrepancy: Any

    def __init__(
        self,
        field: Field,
        priors: Mapping[str, Any],
        *,
        observe: Sensors | None = None,
        likelihood: Likelihood | None = None,
        initial: Any = None,
        noise: Any = None,
        inputs: str = "held",
        discrepancy: str | nn.Module | None = "gp",
        per_run: Sequence[str] | str = (),
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        if not callable(field) or not (observe is None or callable(observe)):
            raise InputError("field and observe must be functions or modules: field(x, u, p) and observe(x, p).")
        if not isinstance(priors, Mapping) or not all(
            isinstance(name, str) and name not in RESERVED for name in priors
        ):
            raise InputError(f"priors must be a dict from names to Pyro distributions. These are taken: {RESERVED}.")
        if not (discrepancy is None or isinstance(discrepancy, nn.Module) or discrepancy == "gp"):
            raise InputError(f"discrepancy must be 'gp', a GPyTorch kernel, a network or None; got {discrepancy!r}.")
        self.priors = {name: check_prior(f"The prior of {name!r}", prior) for name, prior in priors.items()}
        if not (likelihood is None or is_function(likelihood)):
            raise InputError(
                "likelihood must be a function (shown, u, p) that returns a distribution, or a list of them."
            )
        if noise is not None and (likelihood is not None or is_function(noise)):
            raise InputError(
                "Give noise as a distribution, or else a likelihood whose parameters are among the priors."
            )
        self.noise = None if noise is None else check_prior("noise", noise)
        self.inputs = choice("inputs", inputs, ["held", "smooth"])
        self.per_run = (per_run,) if isinstance(per_run, str) else tuple(per_run)
        if unknown := set(self.per_run) - set(priors):
            raise InputError(f"per_run names {min(unknown)!r}, which has no prior. Choose from {list(priors)}.")
        self.keep_templates(field=field, observe=observe, discrepancy=discrepancy)
        self.keep_templates(likelihood=likelihood, initial=_check_initial(initial))

    def _prepare_trajectories(self, data: Trajectories) -> Trajectories:
        if data.layout.is_complex:
            raise InputError("PhysicsForecaster takes real data. Give the real and imaginary parts as columns.")
        data = super()._prepare_trajectories(data)
        if max(data.lengths) < 3:
            raise InputError(f"Too few rows: the longest run has {max(data.lengths)}, and 3 are needed. Give more.")
        return data

    @property
    def _kernel(self) -> nn.Module | None:
        return self.discrepancy if isinstance(self.discrepancy, gpytorch.kernels.Kernel) else None

    @property
    def _network(self) -> nn.Module | None:
        return self.discrepancy if isinstance(self.discrepancy, nn.Module) and self._kernel is None else None

    def _memorises_rows(self) -> bool:
        return has_networks(self)

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        """A step of the integrator is one operation for all the particles, runs and states."""
        return super()._is_quicker_on_cpu(data) and len(data.lengths) * data.states.shape[1] < MANY_STATES

    def _runs_on_cpu(self, data: Trajectories) -> bool:
        """The user's functions are tried there, since they may hold tensors on a device. Networks stay on it."""
        if any(isinstance(part, nn.Module) for part in (self.field, self.observe, self._network)):
            return False
        with suppress(Exception):
            rows = data.to("cpu")
            try_functions(system_of(self, rows), rows)
            return True
        return False

    def fit_transition(self, data: Trajectories) -> Process:
        """Find the posterior, after training any networks."""
        fitted = fit_system(self, data)
        warn_of_doubts(fitted)
        return fitted

    def _find_calibration(self, process: Process, data: Trajectories) -> Calibration | None:
        """A posterior that passes its checks needs no widening. Nor may a likelihood's draws be stretched."""
        fitted = core_of(process)
        assert isinstance(fitted, PhysicsProcess)
        system = fitted.system
        if not (system.likelihood is not None or system.is_hierarchy or is_trusted(fitted)):
            return super()._find_calibration(process, data)
        errors = fitted.problem().residuals(fitted.centre())[1][0] / nonzero(moments(data.states)[1])
        limits = InflationLimits(widest=None, surprising=None, examines_training=False)
        return Calibration(largest_error=largest_error(errors), limits=limits)

    def _condition_process(self, fitted: Process, data: Trajectories) -> Process:
        """Take the Laplace approximation with the noise held, or sample again where that would be poor."""
        assert isinstance(fitted, PhysicsProcess)
        system = fitted.system
        rows, whole = fitted.rows_of_update(data)
        is_plain = fitted.notes.get("single peak", True) and system.likelihood is None and not system.is_hierarchy
        if fitted.ends is not None and not is_plain:
            problem = Problem.of(system, rows)
            sampled = sample_exact(problem, self.seed) if whole and can_sample(problem) else None
            if sampled is not None:
                warn_of_doubts(sampled)
                return sampled
            if not fitted.notes["single peak"]:
                warn("The posterior has no single peak, and after this update only one part is drawn from. Fit again.")
        return fitted.condition_on(data, {})

    def _check_forecasts(self, forecasts: list[Forecast]) -> None:
        left = torch.cat([forecast.escape_steps for forecast in forecasts])
        if not left.is_meta and left.any():
            lost = f"{int((left > 0).sum())} of {len(left)} chains blew up, or left where the field is defined"
            lost += f", from step {int(left[left > 0].min())}"
            if 2 * (left > 0).sum() > len(left):
                raise NumericalError(f"{lost}. Guard roots and logarithms in the field, or forecast fewer steps.")
            warn(f"{lost}. They stay at their last state.")

    @property
    def _fitted(self) -> PhysicsProcess:
        return self._fitted_as(PhysicsProcess)

    def _points(self, n: int, seed: int | None) -> Tensor:
        return self._fitted.sample(count("n", n), RandomSource(seed, self.device))

    @torch.no_grad()
    def sample_posterior(self, n: int, seed: int | None = 0) -> dict[str, Tensor]:
        """Draw the unknowns jointly from the posterior.

        Returns:
            Draws by name, with the draw as the first axis. They are the parameters, "initial", "noise", and
            "discrepancy" for a GP's weights. A parameter that differs from run to run has an axis for the runs, and so
            has "initial" if there are several. The model holds 1,000 or 2,000 draws, and a larger `n` repeats them.
            "initial" is left out once updates have dropped the first rows.
        """
        return reporting.named_draws(self._fitted, self._points(n, seed))

    def sample_discrepancy(self, x: Any, u: Any = None, n: int = 200, seed: int | None = 0) -> Tensor:
        """Draw what is added to the field at states (point, state) and inputs (point, input).

        For one `n` and `seed` the draws are those of `sample_posterior`.

        Returns:
            (draw, point, state) terms of the derivative.
        """
        system = self._fitted.system
        x = as_matrix("x", x, "(point, state)").to(self.device)
        u = x[:, :0] if u is None else as_matrix("u", u, "(point, input)").to(self.device)
        if x.shape[1] != system.states or u.shape[1] != system.inputs or len(u) not in (1, len(x)):
            raise InputError(
                f"x must have shape (point, {system.states}) and u (point, {system.inputs}); "
                f"got {tuple(x.shape)} and {tuple(u.shape)}."
            )
        points = self._points(n, seed)
        problem = self._fitted.problem()
        draw = Draw(points[:, None, :0], system.coefficients(problem.parts(points[:, : sum(problem.sizes)]).weights))
        return system.discrepancy_at(x.expand(n, -1, -1), u.expand(n, len(x), -1), draw)

    def model(self, observe: bool = True) -> Tensor:
        """Run the Pyro model of the training data, with the sites of `sample_posterior` and "y".

        The GP's prior variances, any networks and the size of the process noise are held at their fitted values. The
        standardised process noise is the site "disturbances".

        Args:
            observe: False draws "y" instead of observing it, as for `Predictive`.

        Returns:
            The site "y".
        """
        if not self._fitted.whole:
            raise InputError("Updates have dropped the first rows, where the Pyro model begins. Fit the model again.")
        return pyro_model(self._fitted, observe)

    @property
    def diagnostics(self) -> dict[str, object]:
        """When not to trust the posterior.

        "method" is "smc" or "laplace", and "converged" should be True. "process noise" is "none", "estimated", or
        "tied" to the sensors' noise. "unidentified" lists the groups of parameters that the data cannot tell apart.
        For exact equations, "misfit" says by how many standard errors the residuals are too large, or too like their
        neighbours.

        A sampler adds its islands' worst "r_hat" and "effective_sample_size", and the "evidence spread" between them.
        The spread is large if some missed a mode. It also says whether the posterior has a "single peak".

        The Laplace approximation adds its "distance" from the mode in standard deviations, the "modes" that the search
        met, the share of its draws that fit the data and were "kept", and the "inflation" of the likelihood's variance.
        """
        notes = self._fitted.notes
        return notes | {"unidentified": reporting.unidentified(self._fitted, self._points(SUMMARY_DRAWS, 0))}

    @torch.no_grad()
    def to_arviz(self) -> Any:
        """Hand the posterior to ArviZ. A sampler's islands are the chains.

        Returns:
            ArviZ's `InferenceData`, or a `DataTree` from ArviZ 1.
        """
        points = self._fitted.draws()
        return as_arviz(reporting.named_draws(self._fitted, points.flatten(0, 1)), len(points))

    def _labels(self) -> list[str]:
        """The names of the states, and then of the inputs."""
        layout = record_of(self).layout
        named = layout.names if self.observe is None and layout.names else None
        states = named or [f"x{k}" for k in range(self._fitted.system.states)]
        return [*map(str, states), *(f"u{x}" if isinstance(x, int) else x for x in layout.input_labels())]

    def summary(self) -> str:
        """A table of the parameters, what the data cannot tell, and what the discrepancy depends on."""
        draws = self.sample_posterior(SUMMARY_DRAWS)
        table = reporting.parameter_table({name: x for name, x in draws.items() if name != "discrepancy"})
        table = table[table["upper"] > table["lower"]]
        found: dict[str, Any] = self.diagnostics
        lines = [f"{type(self).__name__}, with 95% intervals:", table.to_string(float_format="{:.4g}".format)]
        for names in found["unidentified"]:
            listed = f"{', '.join(names[:-1])} and {names[-1]}"
            lines.append(
                f"The data cannot tell {listed} apart." if names[1:] else f"The data says little of {names[0]}."
            )
        labels = self._labels()
        reads = reporting.dependencies(self._fitted)
        for state, inputs in reads.items():
            term = f"a function of {', '.join(labels[k] for k in inputs)}" if inputs else "a constant"
            lines.append(f"The GP adds {term} to the derivative of {labels[state]}.")
        if (
            self.discrepancy is not None
            and not reads
            and not isinstance(self._fitted.system.discrepancy, NetworkDiscrepancy)
        ):
            lines.append("The GP found nothing to add.")
        if not found["converged"]:
            lines.append("The fit did not converge: see diagnostics.")
        return "\n".join([*lines, f"Calibration: {self.choices['calibration']}."])

    @torch.no_grad()
    def plot_discrepancy(self, *, ax: Any = None) -> "Figure":
        """Plot what was added to each derivative at the training rows, against each state and input.

        Returns:
            The figure.
        """
        from ... import plots

        fitted = self._fitted
        rows = slice(None, None, -(-len(fitted.states) // 1000))
        x = fitted.states[rows]
        u = fitted.controls[rows, : fitted.system.inputs]
        draws = self.sample_discrepancy(x, u if u.shape[1] else None)
        return plots.discrepancy(torch.cat([x, u], 1), draws, self._labels(), ax)
