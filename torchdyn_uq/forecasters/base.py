"""What all forecasters share: validation, calibration and the way from a transition to a `Forecast`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..core.forecast import Forecast, relative_spread
from ..core.laws import SUMMARY_LEVELS, Gaussian, Law, Sampled, Summary
from ..core.rollout import CHUNK_STEPS, paths, rollout
from ..core.transition import Transition
from ..data.clock import Clock
from ..data.inputs import as_trajectories, future_controls
from ..data.trajectories import Layout, Trajectories, moments
from ..dynamics.escapes import Domain, Guard
from ..selection.calibration import Calibration, calibrate
from ..support.checks import count, require_memory
from ..support.errors import InputError, NotFittedError, NumericalError, warn
from ..support.module import Float64Module
from ..support.random import Draws
from ..support.saveable import Saveable
from .origin import Origin, find_origin

#: How many values of the past a forecast keeps for its plot.
PLOT_ROWS, PLOT_VALUES = 400, 2**20
#: A linear forecast has blown up when it is this many training standard deviations out.
BLOWN_UP = 100.0


class Forecaster(Saveable, Float64Module):
    """A model that is fitted to trajectories and forecasts by rolling a `Transition` forward.

    To add a model, subclass this and write `fit_transition`. Calibration, backtests, saving and
    plots then work unchanged.

    Args:
        calibrate: scale the spread so that cross-validated 95% intervals cover 95%.
        seed: of whatever fitting draws at random.
    """

    #: Whether training data and histories may hold NaN.
    takes_gaps = False
    _learned: tuple[str, ...] = (
        *("transition", "_domain", "_calibration", "_layout", "_clock"),
        *("_centre", "_scale", "_past", "_past_controls"),
    )
    _centre: Tensor
    _scale: Tensor
    _past: Tensor
    _past_controls: Tensor
    _anchor: Tensor
    _layout: Layout
    _clock: Clock

    def __init__(self, *, calibrate: bool = True, seed: int = 0) -> None:
        super().__init__()
        self.calibrate, self.seed = bool(calibrate), count("seed", seed, 0)
        self.transition: Transition | None = None
        self._domain: Domain | None = None
        self._calibration: Calibration | None = None
        self.hold(_centre=None, _scale=None, _past=None, _past_controls=None)
        self.register_buffer("_anchor", torch.zeros(0, dtype=torch.float64), persistent=False)

    def _keep_templates(self, **parts: Any) -> None:
        """Keep the user's modules as settings, not submodules: fitting trains copies of them."""
        self.__dict__.update(parts)

    @property
    def device(self) -> torch.device:
        """Where the model is. A model on the CPU follows the data that it is fitted to."""
        return self._anchor.device

    def fit_transition(self, data: Trajectories) -> Transition:
        """Learn the one-step map from validated data."""
        raise NotImplementedError(f"{type(self).__name__} must define fit_transition(data).")

    def refit_transition(self, fitted: Transition, data: Trajectories) -> Transition:
        """Learn it again from part of the data, for calibration. Override this to hold hyperparameters."""
        return self.fit_transition(data)

    def fit(self, y: Any, *, dt: float | None = None, controls: Any = None) -> Self:
        """Fit the model. If that fails, the model stays as it was.

        Args:
            y: (time, state) as a tensor, array or DataFrame; a list of them; or a `Dataset`.
            dt: the time step. By default it comes from the time axis, in days for dates, or is 1.
            controls: (time, control) known inputs. Row t acts between rows t and t + 1 of `y`.
        """
        return self._fit(*as_trajectories(y, dt=dt, controls=controls))

    def _fit(self, data: Trajectories, clock: Clock) -> Self:
        data = self._checked(data)
        with torch.no_grad():
            return self._adopt(self.fit_transition(data), data, clock)

    def _checked(self, data: Trajectories) -> Trajectories:
        """Training data on the model's device, without a graph."""
        device = data.states.device if self.device.type == "cpu" else self.device
        moved: dict[str, Any] = {name: getattr(data, name) for name in ("states", "controls", "derivatives")}
        moved = {name: None if x is None else x.detach().to(device) for name, x in moved.items()}
        data = replace(data, **moved)
        if data.has_gaps:
            if not self.takes_gaps:
                data.require_no_gaps(type(self).__name__)
            if (empty := data.states.isnan().all(0)).any():
                name = data.layout.labels()[int(empty.nonzero()[0])]
                raise InputError(f"Column {name!r} has only missing values (NaN). Drop it.")
        return data

    @torch.no_grad()
    def _adopt(self, transition: Transition, data: Trajectories, clock: Clock) -> Self:
        """Calibrate a fitted transition and make it this model's."""
        transition.to(data.states.device).eval()
        centre, scale = moments(data.states)
        domain = self._make_domain(transition, data)
        calibration = self._calibrated(transition, data, domain, scale) if self.calibrate else None
        if self.calibrate and calibration is None:
            warn("There is too little data to leave a block out, so the intervals are not calibrated.")
        rows = min(data.lengths[-1], max(transition.context(data.has_gaps), self._plot_rows(data)))
        past, past_controls = data.states[-rows:].clone(), data.controls[-rows:].clone()
        learned = (transition, domain, calibration, data.layout, clock, centre, scale, past, past_controls)
        self._restore(dict(zip(Forecaster._learned, learned, strict=True)))
        self._anchor = scale[:0].clone()
        return self

    @staticmethod
    def _plot_rows(data: Trajectories) -> int:
        return max(1, min(PLOT_ROWS, PLOT_VALUES // data.states.shape[1]))

    def _make_domain(self, transition: Transition, data: Trajectories) -> Domain | None:
        """Only a transition whose state is a window of snapshots can be watched."""
        if transition.linear or type(transition).output is not Transition.output:
            return None
        return Domain.around(data, transition.lags, returning=getattr(self, "on_escape", "return") == "return")

    def _calibrated(
        self, transition: Transition, data: Trajectories, domain: Domain | None, scale: Tensor
    ) -> Calibration | None:
        return calibrate(
            transition, data, lambda part: self.refit_transition(transition, part), domain, scale, self.seed
        )

    def _state(self) -> dict[str, Any]:
        """An unfitted forecaster is saved too, as a setting of `PODForecaster`."""
        return {} if self.transition is None else super()._state()

    def _require_fitted(self) -> None:
        if self.transition is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit(y) first.")

    @property
    def _fitted(self) -> Transition:
        self._require_fitted()
        assert self.transition is not None
        return self.transition

    @property
    def choices(self) -> dict[str, object]:
        """What fitting chose and found, by name."""
        found = self._calibration
        calibration = "none"
        if found is not None:
            calibration = (
                f"noise × {found.spread:.3g}, persistence {found.persistence:.2f}, "
                f"spread × {found.by_lead[0]:.3g} at lead 1 and × {found.by_lead[-1]:.3g} at {len(found.by_lead)}"
            )
            calibration += f"; the training values take over round lead {found.skill}" if found.skill else ""
        return {**self._fitted.describe(), "calibration": calibration}

    def compile(self) -> None:
        """After `fit`, make long GP rollouts faster with `torch.compile`; see `PPGP.compile`."""
        for module in self._fitted.modules():
            if hasattr(module, "_compiled"):
                module.compile()

    def summary(self) -> str:
        """`choices` as text."""
        return "\n".join([type(self).__name__, *(f"  {name}: {value}" for name, value in self.choices.items())])

    def forecast(
        self,
        steps: int,
        history: Any = None,
        controls: Any = None,
        num_samples: int = 100,
        seed: int | None = 0,
        *,
        history_controls: Any = None,
        keep_samples: bool = True,
        differentiable: bool = False,
    ) -> Forecast:
        """The distribution of the next `steps` snapshots.

        Args:
            history: observations up to a new origin, without a refit. By default, the training data.
            controls: (steps, control). Row 0 acts between the origin and the first step.
            num_samples: how many chains to run.
            seed: the same seed gives the same samples; None gives fresh ones.
            history_controls: the controls beside `history`, which let the model filter it.
            keep_samples: False keeps only the mean, standard deviation and fixed quantiles.
            differentiable: keep the graph, to the history, the controls and the model's parameters.
        """
        transition = self._fitted
        steps, num_samples = count("steps", steps), count("num_samples", num_samples)
        self._require_room(steps, num_samples, keep_samples)
        with self._gradients(differentiable):
            future = future_controls(controls, steps, self._layout, self.device)[None]
            origin = find_origin(self, history, history_controls)
            state, past, clock = origin.state, origin.past, origin.clock
            law, left = self._law(origin, future, num_samples, Draws(seed, self.device).seed, keep_samples)
            plug_in = transition.readout(paths(transition, state, future, None, self._guard(state))[0])
            if self._calibration is not None:
                factors = self._calibration.factors(relative_spread(law.std, self._scale), self._domain)
                law = law.widened(factors) if (factors != 1).any() else law
        self._check_result(law)
        recent = past.states[-self._plot_rows(past) :].detach().clone()
        return Forecast(law, plug_in, self._layout, self._scale, clock, recent, left)

    def _require_room(self, steps: int, chains: int, keep_samples: bool) -> None:
        transition, width = self._fitted, len(self._scale)
        latent = width if transition.readout.matrix is None else len(transition.readout.matrix)
        if type(transition).moments is not Transition.moments:
            values = steps * (8 * width + 3 * latent**2)
        elif keep_samples:
            values = steps * (8 * width + 4 * chains * latent)
        else:
            values = steps * width * 3 * len(SUMMARY_LEVELS) + 4 * CHUNK_STEPS * chains * latent
        remedy = "Use fewer steps or samples, or keep_samples=False."
        require_memory(values, f"A forecast of {steps:,} steps with {chains:,} samples", remedy, self.device)

    @contextmanager
    def _gradients(self, wanted: bool) -> Iterator[None]:
        with torch.set_grad_enabled(wanted), ExitStack() as stack:
            for module in list(self.modules()):
                if hasattr(module, "_tracking_gradients"):
                    stack.enter_context(module._tracking_gradients()) if wanted else module._require_fitted()  # type: ignore[operator]
            yield

    def _guard(self, state: Tensor) -> Guard | None:
        skill = None if self._calibration is None else self._calibration.skill
        return None if self._domain is None else Guard(self._domain, self._fitted.reach, state, skill)

    def _law(self, origin: Origin, controls: Tensor, chains: int, seed: int, keep_samples: bool) -> tuple[Law, Tensor]:
        """The distribution before calibration by lead, and the step at which each chain escaped."""
        transition, found, tracking = self._fitted, self._calibration or Calibration(), torch.is_grad_enabled()
        state, root = origin.state, origin.root
        stayed = torch.zeros(chains, dtype=torch.long, device=state.device)

        def sampled(keep: bool = True) -> tuple[Law, Tensor]:
            draws = Draws(seed, state.device, found.spread * origin.surprise, found.persistence)
            start = transition.start(state, root, chains, draws)
            guard = self._guard(start)
            chunks = rollout(transition, start, controls, draws, guard, "Forecasting")
            if keep:
                law: Law = Sampled(torch.cat(list(chunks), 1), transition.readout, seed + 2**32)
            else:
                law = Summary.of(Sampled(c, transition.readout, seed + (k + 1) * 2**32) for k, c in enumerate(chunks))
            return law, stayed if guard is None else guard.left

        def on_demand() -> Law:
            size = 4 * chains * controls.shape[1] * state[0].numel()
            require_memory(size, f"Drawing {chains:,} sample paths", "Lower num_samples, or use interval().")
            with torch.set_grad_enabled(tracking):
                return sampled()[0]

        if (exact := transition.moments(state, controls)) is not None:
            return Gaussian(transition.readout(exact[0][0]), exact[1], on_demand), stayed
        return sampled(keep_samples)

    @torch.no_grad()
    def _check_result(self, law: Law) -> None:
        broken = ~(law.mean.sum(1) + law.std.sum(1)).isfinite()
        if broken.any() and (not self._fitted.linear or broken[0]):
            raise NumericalError(
                f"The forecast is not finite from step {int(broken.byte().argmax()) + 1}: the model's chains "
                "diverge. Forecast fewer steps, or use a simpler trend."
            )
        size = relative_spread((law.mean - self._centre).abs() + law.std, self._scale)
        if (far := ~(size <= BLOWN_UP * size[0].clamp_min(1))).any():
            overflow = f", and overflows at step {int(broken.byte().argmax()) + 1}" if broken.any() else ""
            warn(
                f"The model is unstable: at step {int(far.byte().argmax()) + 1} the forecast passes {BLOWN_UP:g} "
                f"training standard deviations{overflow}. Forecast fewer steps, or use BayesianDMD(stable=True)."
            )
