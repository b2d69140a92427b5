"""The forecaster with a hidden state."""

from dataclasses import replace
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ...core.process import Process
from ...data.inputs import as_trajectories
from ...data.trajectories import Trajectories
from ...forecasting.forecaster import Forecaster
from ...forecasting.record import record_of
from ...gp.kernels import check_user_kernel, fixed_inputs
from ...selection.candidate import Candidate
from ...selection.folds import LARGE_FIELD
from ...selection.search import best_candidate
from ...support.checks import choice, count
from ...support.errors import InputError, NumericalError, warn
from ...support.precision import in_ordinary_mode
from .candidates import RIDGES, UNFORCED_RIDGES, Hidden, hidden_seeds
from .decoder_candidates import MOST_STATES, Decoded, decodable, recurs
from .decoder_process import DecodedState
from .hidden_state import HiddenState
from .hybrid import Hybrid
from .identification import segments_for
from .process import HiddenProcess
from .segments import Segments
from .user_kernel import with_kernel

NETWORK_STEPS = 150
#: The size of the linear model that competes with a decoder, where the size is open.
LINEAR_STATES = 6


class StateSpaceForecaster(Forecaster, tag="state_space_forecaster"):
    """A few hidden states, which are seen through noisy sensors.

        x[t+1] = f(x[t], u[t]) + process noise,    y[t] = h(x[t]) + measurement noise

    Choose it where inputs act through states that no sensor sees, or where the sensors are nonlinear.

    With up to 16 sensors, the fit starts from a linear subspace model. With inputs it fits the free run, and without
    them the filter's likelihood. With more sensors, or a film in a `Dataset`, h is a decoder network and f is a
    polynomial plus a GP. They are learned together, and a history is filtered among the hidden states.

    Args:
        states: the size of the hidden state.
        encoder: a network from (point, column) to (point, states). It gives the fit one more start, and each filter
            its first guess. By default a row's first guess is the state of the training row that is most like it.
        decoder: a network from (point, states) to (point, column), or to a film's frames. By default it is a
            perceptron, with convolutions for a field. With either network, any number of sensors is decoded.
        dynamics: "linear"; "gp", which adds the GP; or "flow", a polynomial vector field.
        mean: a network from (point, states + control) to (point, states), which is added to the dynamics.
        observation: a network from (point, states) to (point, column), which is added to the sensors. This and `mean`
            are trained in float64, and go with no decoder.
        kernel: a GPyTorch kernel on (point, states + control), for the GP in the dynamics. A flow then has a GP too.
        calibrate, seed: as for `GPForecaster`.

    Networks need a given `states`. They see standardised values, and copies of them are trained.

    Examples:
        >>> noise = torch.randn(100, generator=torch.Generator().manual_seed(0))
        >>> y = torch.sin(0.3 * torch.arange(100.0)) + 0.05 * noise
        >>> mean, covariance = uq.StateSpaceForecaster(states=2, dynamics="linear").fit(y).smooth(y)
        >>> mean.shape
        torch.Size([100, 2])
    """

    takes_gaps = takes_masks = _keeps_counts = True
    encoder: nn.Module | None
    decoder: nn.Module | None
    mean: nn.Module | None
    observation: nn.Module | None
    kernel: gpytorch.kernels.Kernel | None

    def __init__(
        self,
        states: int | str = "auto",
        encoder: nn.Module | None = None,
        *,
        decoder: nn.Module | None = None,
        dynamics: str = "auto",
        mean: nn.Module | None = None,
        observation: nn.Module | None = None,
        kernel: gpytorch.kernels.Kernel | None = None,
        calibrate: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(calibrate=calibrate, seed=seed)
        self.states = states if states == "auto" else count("states", states)
        self.dynamics = choice("dynamics", dynamics, ["auto", "linear", "gp", "flow"])
        added = mean is not None or observation is not None
        coded = encoder is not None or decoder is not None
        if added and coded:
            raise InputError("mean and observation do not go with an encoder or a decoder. Drop one pair or the other.")
        if coded and dynamics == "linear":
            raise InputError("An encoder or a decoder needs dynamics='auto', 'gp' or 'flow'.")
        if states == "auto" and (added or coded):
            raise InputError("A network's inputs depend on the size of the state. Give states as a number.")
        if coded and int(states) > MOST_STATES:
            raise InputError(f"An encoder or a decoder goes with at most {MOST_STATES} states. Lower states.")
        if states == "auto" and fixed_inputs(kernel) is not None:
            raise InputError("The kernel's lengthscales depend on the size of the state. Give states as a number.")
        if kernel is not None and dynamics == "linear":
            raise InputError("dynamics='linear' has no GP to take the kernel. Drop one of those settings.")
        self.keep_templates(
            encoder=encoder, decoder=decoder, mean=mean, observation=observation, kernel=check_user_kernel(kernel)
        )

    def _memorises_rows(self) -> bool:
        return self.mean is not None or self.observation is not None

    def _is_quicker_on_cpu(self, data: Trajectories) -> bool:
        """Without a decoder, the work is in a few states, however many rows there are."""
        return decoder_candidate(self, data) is None or data.states.shape[1] <= LARGE_FIELD

    def _seeds(self, data: Trajectories) -> list[Candidate]:
        linear, *others = hidden_seeds(
            data, None if self.states == "auto" else int(self.states), rounds=8, final_rows=20000, seed=self.seed
        )
        assert isinstance(linear, Hidden)
        if not linear.suits(data):
            raise InputError(f"Too few rows: {len(data)} cannot show {linear.states} hidden state(s). Give more rows.")
        if self.dynamics == "auto":
            return [linear, *(Hidden(**vars(each)) for each in others)]
        if self.dynamics == "linear":
            return [linear]
        if self.dynamics == "flow":
            forms = [replace(linear, flow=2, sensors=True)]
        else:  # as many ridges as the data allows
            most = RIDGES if data.controls.shape[1] else UNFORCED_RIDGES
            forms = [replace(linear, ridges=ridges, sensors=True) for ridges in range(most, 0, -1)]
        form = next((each for each in forms if each.suits(data)), None)
        if form is None:
            raise InputError(f"Too few rows for dynamics={self.dynamics!r}. Give more, or use dynamics='linear'.")
        return [form]

    def _decoded_or_linear(self, decoded: Decoded, data: Trajectories) -> Process:
        """Fit the decoder. If no setting asks for one, a linear model competes where it is small enough."""
        linear = Hidden(decoded.states or LINEAR_STATES, sizes=(), seed=self.seed)
        own_parts = (self.encoder, self.decoder, self.kernel) != (None, None, None)
        if own_parts or self.dynamics != "auto" or not linear.suits(data):
            return decoded.fit(data, None)
        return best_candidate([linear, decoded], data, self.seed)

    def fit_transition(self, data: Trajectories) -> Process:
        """Choose the open settings by held-out forecasts, and then train any networks."""
        if (decoded := decoder_candidate(self, data)) is not None:
            fitted = self._decoded_or_linear(decoded, data)
            if isinstance(fitted, DecodedState) and not recurs(data):
                warn(
                    "The record seldom comes back to where it has been, and a decoder knows only the states that it "
                    "has seen. Intervals may fail beyond those. Give a longer record, or set dynamics='linear'."
                )
            return fitted
        hybrid, segments = start_hybrid(self, data)
        if not hybrid.parts:
            return hybrid.model
        hybrid.optimise(segments, NETWORK_STEPS, self.seed)
        model = hybrid.finish_training(segments)
        model.board = hybrid.model.board
        return model

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """A few more steps of the fit, on other rows."""
        return fitted.condition_on(data, {})

    def _run_smoother(self, y: Any, controls: Any, covariates: Any) -> list[tuple[Any, Tensor]]:
        layout = record_of(self).layout
        model = self._fitted_as(HiddenProcess)
        data = as_trajectories(y, controls=controls, covariates=covariates, like=layout)[0]
        if data.controls.isnan().any():
            raise InputError(
                "The model was fitted with inputs, so it needs those beside y. Pass controls or covariates."
            )
        with torch.no_grad():
            found = [
                model.smooth_states(data.states[s].to(self.device), data.controls[s].to(self.device))
                for s in data.spans()
            ]
        if not all(likelihood.isfinite() for _, likelihood in found):
            raise NumericalError("The smoother diverged on this data, which may be unlike the training data.")
        return found

    @in_ordinary_mode
    def smooth(self, y: Any, *, controls: Any = None, covariates: Any = None) -> tuple[Tensor, Tensor]:
        """Estimate the hidden state at each row, given all of `y`.

        Several trajectories come back end to end. The state's coordinates are the model's own, each of about unit size.

        Returns:
            The mean (time, states) and the covariance (time, states, states).
        """
        beliefs = [belief for belief, _ in self._run_smoother(y, controls, covariates)]
        return torch.cat([belief.mean[..., 0] for belief in beliefs]), torch.cat(
            [belief.covariance for belief in beliefs]
        )

    @in_ordinary_mode
    def log_likelihood(self, y: Any, *, controls: Any = None, covariates: Any = None) -> float:
        """Evaluate the likelihood of `y` at the fitted weights, with a standard normal first state.

        Returns:
            The log density. It is exact if the model is linear.
        """
        return sum(float(likelihood) for _, likelihood in self._run_smoother(y, controls, covariates))

    @property
    def matrices(self) -> dict[str, Tensor]:
        """The linear part, in the data's units: x' = A x + B u + b + N(0, Q), and y = C x + d + N(0, R).

        With a decoder, it is the model's tangent at the mean state and the mean controls.
        """
        model = self._fitted_as(HiddenProcess)
        size = len(model.process)
        width = len(model.measurement)
        centre, drive = model.encoding.centre.tensor_split([width])
        scale, unit = model.encoding.scale.tensor_split([width])
        step, seen = model.linear_part()
        seen = seen * scale
        gain = step[1 + size :].mT / unit
        return {
            "A": step[1 : 1 + size].mT,
            "B": gain,
            "b": step[0] - gain @ drive,
            "Q": torch.diag(model.process),
            "C": seen[1:].mT,
            "d": seen[0] + centre,
            "R": torch.diag(model.measurement * scale.square()),
        }


def decoder_candidate(model: StateSpaceForecaster, data: Trajectories) -> Decoded | None:
    """Return the candidate with a decoder, if the settings or the number of sensors call for one."""
    states = None if model.states == "auto" else int(model.states)
    if model.encoder is None and model.decoder is None:
        added = model.mean is not None or model.observation is not None
        if added or model.dynamics == "linear" or not decodable(data) or (states or 0) > MOST_STATES:
            return None
    flow = True if model.dynamics == "flow" else None
    on_cpu = model.fit_on_cpu is not False
    return Decoded(states, flow, model.encoder, model.decoder, model.kernel, model.seed, on_cpu=on_cpu)


def start_hybrid(model: StateSpaceForecaster, data: Trajectories) -> tuple[Hybrid, Segments]:
    """Fit the best model without the networks, and cut the segments on which it is trained with them."""
    best = best_candidate(model._seeds(data), data, model.seed)
    assert isinstance(best, HiddenState)
    networks = {"mean": model.mean, "observation": model.observation}
    segments = segments_for(best, data, 2 * len(data))
    if model.kernel is not None:
        board = best.board
        best = with_kernel(best, segments_for(best, data), model.kernel)
        best.board = board
    return Hybrid(best, networks, free=bool(data.controls.shape[1])), segments
