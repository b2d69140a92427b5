"""PP-GP on the map from past snapshots to the next."""

from typing import Any

import torch
from torch import Tensor, nn

from ...core.drawn_map import DrawnMap
from ...core.markov import WindowProcess, sample_states, shift
from ...core.noise import NoiseLaw, describe_laws
from ...core.noise_fitting import MOST_COLUMNS, Errors, fit_noise
from ...core.process import Chains, Origin
from ...core.readout import Readout
from ...data.trajectories import Trajectories, thin_to
from ...flows.noise_free import refit_flow
from ...gp import functions
from ...gp.encoding import Encoding
from ...gp.model import PPGP
from ...inference.kalman import correlation_root, covariance_root
from ...support.random import RandomSource
from ...support.sorting import order_statistic
from .chain_noise import GPNoise, ResidualSchedule, correlate_noise, plug_in_path

#: The most transitions that a flow is fitted to.
FLOW_PAIRS = 600


class GPMap(DrawnMap):
    """The window one step later, given some functions g. See `MapTransition`."""

    def __init__(self, encoding: Encoding, function: nn.Module, draws: int, columns: int) -> None:
        super().__init__(draws, encoding.lags * columns, observed=encoding.lags == 1)
        self.encoding = encoding
        self.function = function
        self.columns = columns

    def _values(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The window, the control and g, with the draws and the points along one axis."""
        window = x.reshape(-1, self.encoding.lags, self.columns)
        control = u.flatten(0, 1)
        inputs = self.encoding.inputs(window, control).view(*x.shape[:2], -1)
        return window, control, self.function(inputs).flatten(0, 1)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        window, control, values = self._values(x, u)
        return shift(window, self.encoding.ahead(window, control, values)).reshape(x.shape)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        """The polynomial field, with the GP's small correction spread evenly over the step."""
        encoding = self.encoding
        if encoding.flow is None or not self.observed:
            return super().vector_field(x, u)
        window, control, values = self._values(x, u)
        standard = encoding.standard(window[:, 0]), encoding.standard_controls(control)
        slope = encoding.flow.slope(*standard, encoding.flow.coefficients()) + values
        return (slope * encoding.scale[: self.columns]).view(x.shape)

    def observe(self, x: Tensor) -> Tensor:
        return x[..., -self.columns :]


#: A step costs the square of the columns whose errors are correlated.
MOST_CORRELATED = 256


class MapTransition(WindowProcess, tag="gp_map"):
    """y[t+1] = b(y[t], u[t]) + g(y[t−lags+1], ..., y[t], u[t]) + noise, where g is a PP-GP (section 2 of the paper).

    The baseline b is the training mean, y[t] itself, or the flow of a polynomial; see `Encoding`.

    Args:
        gps: one model, and then one for each posterior draw of the hyperparameters, which the chains take in turn.
        measured: the share of the nugget that is measurement noise, which is added to the output and not fed back.
        mixing: (state, state) a root of the correlation between the coordinates' errors; None makes them independent.
        memory: how many rows are filtered where there is measurement noise.
        draws: each chain follows one "function", or makes the paper's "independent" draw at each step. "rough" draws
            are independent too, and all have the typical scale at the origins.
        most_pairs: that a refit takes. By default, as many as it has.
        shocks: the law of its errors, if their size depends on the newest row.
    """

    mixing: Tensor | None
    schedule = ResidualSchedule()

    def __init__(
        self,
        encoding: Encoding,
        gps: list[PPGP],
        reach: float,
        notes: dict[str, Any],
        measured: float = 0.0,
        mixing: Tensor | None = None,
        memory: int = 0,
        draws: str = "independent",
        most_pairs: int | None = None,
        shocks: NoiseLaw | None = None,
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.gps = nn.ModuleList(gps)
        self.reach = reach
        self.notes = notes
        self.lags = encoding.lags
        self.measured = measured
        self.memory = memory
        self.draws = draws
        self.most_pairs = most_pairs
        self.shocks = shocks
        self.columns = self.gp.y.shape[1]
        self.hold(mixing=mixing)
        if measured:
            noise = (measured * self.gp.nugget * self.gp.current_posterior().variances).sqrt()
            self.readout = Readout(noise=noise * self.scale)

    @property
    def gp(self) -> PPGP:
        """The regression at the posterior mode."""
        return self.gps[0]  # type: ignore[return-value]

    @property
    def scale(self) -> Tensor:
        """(state,) the unit of the GP's outputs."""
        return self.encoding.scale[: self.columns]

    def saved_settings(self) -> dict[str, Any]:
        return {**super().saved_settings(), "gps": list(self.gps)}

    def _shares(self, chains: int) -> list[tuple[Any, slice]]:
        """Each regression that chains follow, with its chains."""
        members = list(self.gps)[1 : chains + 1] or [self.gp]
        return [(gp, slice(k, None, len(members))) for k, gp in enumerate(members)]

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.encoding.inputs(window, control)
        if len(self.gps) == 1:
            mean, scale = self.gp.moments_at(inputs, 1 - self.measured)
        else:
            mean = torch.empty_like(window[:, -1])
            scale = torch.empty_like(mean)
            for gp, share in self._shares(len(inputs)):
                mean[share], scale[share] = gp.moments_at(inputs[share], 1 - self.measured)
        return self.encoding.ahead(window, control, mean), scale * self._error_units(window)

    def _error_units(self, window: Tensor) -> Tensor:
        return self.scale if self.shocks is None else self.scale * self.shocks(window[:, -1])

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return self.encoding.ahead(window, control, self.gp.mean_at(self.encoding.inputs(window, control)))

    def mean_dynamics(self) -> DrawnMap:
        return GPMap(self.encoding, functions.mean_function(self.gp), 1, self.columns)

    def posterior_dynamics(self, draws: int, rng: RandomSource) -> DrawnMap:
        parts: list[nn.Module] = [
            functions.sample_functions(gp, len(range(draws)[share]), rng, self.mixing)
            for gp, share in self._shares(draws)
        ]
        return GPMap(self.encoding, functions.Interleaved(parts, draws, rng.device), draws, self.columns)

    def sample_chains(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource) -> Chains:
        """Functions are anchored along the plug-in path, where the chains are going."""
        state = sample_states(origin, chains, rng)
        size = len(state)
        if self.draws == "independent":
            return Chains(size, state)
        if self.draws == "rough":
            scale = order_statistic(self.gp.moments_at(self.encoding.inputs(origin.state, controls[:, 0]))[1], 0.5, 0)
            return Chains(size, state, self.mean_dynamics(), scale)
        path = self.encoding.inputs(*plug_in_path(self.mean_dynamics(), origin.state, controls, self.scale))
        path = path.unflatten(0, (-1, len(origin.state)))
        parts = []
        for gp, share in self._shares(size):
            anchors = functions.anchors_along(gp, path)
            parts.append(
                functions.AnchoredDraws(gp, anchors, len(range(size)[share]), rng.of_chains(share), self.mixing)
            )
        drawn = functions.Interleaved([*parts], size, state.device)
        nugget_sd = drawn.interleave(
            [part.sigma * ((1 - self.measured) * part.gp.tracked_nugget()).sqrt() for part in parts]
        )
        return Chains(size, state, GPMap(self.encoding, drawn, size, self.columns), GPNoise(nugget_sd[:, 0]))

    def step_chains(self, chains: Chains, control: Tensor, rng: RandomSource | None) -> Chains:
        if rng is None or self.draws != "independent":
            return super().step_chains(chains, control, rng)
        location, scale = self(chains.state, control)
        noise = correlate_noise(rng.innovation(scale.shape, self.gp.df), self.mixing)
        return chains._replace(state=shift(chains.state, torch.addcmul(location, scale, noise)))

    def add_process_noise(self, chains: Chains, ahead: Tensor, control: Tensor, rng: RandomSource) -> Chains:
        dynamics: Any = chains.dynamics

        def residual_sd() -> Tensor:
            inputs = self.encoding.inputs(chains.state, control)
            sd: Tensor = dynamics.function.residual_sd(inputs[:, None])
            return sd[:, 0]

        parameters = chains.parameters
        if self.draws == "rough":
            error = parameters * correlate_noise(rng.innovation((chains.size, self.columns)), self.mixing)
        else:
            error, parameters = self.schedule.sample(parameters, chains.lead, residual_sd, self.mixing, rng)
        newest = torch.addcmul(ahead[:, -1], error, self._error_units(chains.state))
        return chains._replace(state=shift(chains.state, newest), parameters=parameters)

    def refit(self, data: Trajectories) -> "MapTransition":
        encoding = self.encoding
        rows = thin_to(data.require_pairs(self.lags, 4, "PP-GP"), self.most_pairs or len(self.gp.x))
        if encoding.flow is not None:
            flow = refit_flow(encoding.flow, *encoding.steps(data, FLOW_PAIRS), passes=3)[0]
            encoding = encoding.changed(flow=flow)
        x, y = encoding.regression(data, rows)
        members: list[Any] = list(self.gps)
        return self.changed(encoding=encoding, gps=[gp.condition_on_pairs(x, y) for gp in members])

    def with_noise_law(self, data: Trajectories) -> "MapTransition":
        """A law is sought only where the errors are mostly noise, and the map reads the levels that it depends on."""
        if self.draws != "function" or self.encoding.relative is not None or self.columns > MOST_COLUMNS:
            return self
        gp = self.gp
        left_out = gp.leave_one_out()
        noise = gp.nugget.detach() * gp.current_posterior().variances
        known = (left_out.scale.square() - noise).clamp_min(0)
        if (order_statistic(known, 0.5, 0) > noise).any():
            return self
        newest = self.encoding.in_units(gp.x[:, (self.lags - 1) * self.columns : self.lags * self.columns])
        law = fit_noise(Errors(gp.y - left_out.mean, known, newest), noise, is_sensor=False).law
        return self if law is None else self.changed(shocks=law)

    def is_polynomial_flow(self) -> bool:
        return self.encoding.flow is not None

    def describe(self) -> dict[str, object]:
        found = {"lags": self.lags, "target": self.encoding.target, **describe_gp(self.gp)}
        return {**found, "draws": self.draws, **self.notes, **describe_laws(noise_in_the_dynamics=self.shocks)}


def error_mixing(gp: PPGP) -> Tensor | None:
    """A root of the correlation of the outputs' whitened residuals, or None if there are too many outputs.

    Independent errors would push chains off any surface that the data keeps to, where the GP knows nothing. With few
    residuals for each output, their sample correlation gives way to the GP's estimate of low rank.
    """
    posterior = gp.current_posterior()
    if posterior.factor is None or not 1 < gp.y.shape[1] <= max(gp.df / 4, MOST_CORRELATED):
        return None
    if gp.y.shape[1] > gp.df / 4:
        return covariance_root(gp.output_correlation().dense())
    return correlation_root(posterior.factor.mT @ posterior.weights)


def describe_gp(gp: PPGP) -> dict[str, object]:
    """A regression's lines of a model summary."""
    settings = gp.saved_settings()
    names = {
        key: value if isinstance(value := settings[key], str) else type(value).__name__ for key in ("kernel", "trend")
    }
    return {**names, "isotropic": settings["isotropic"], "nugget": float(f"{gp.nugget.item():.3g}"), "pairs": len(gp.x)}
