"""The forecaster with a hidden state."""

from dataclasses import replace
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..candidates.hidden import RIDGES, UNFORCED_RIDGES, Hidden, hidden_seeds
from ..core.process import Process
from ..data.inputs import as_trajectories
from ..data.trajectories import Trajectories
from ..dynamics.hidden import HiddenState
from ..dynamics.hidden_kernel import with_kernel
from ..dynamics.hybrid import Hybrid
from ..dynamics.segments import Segments
from ..gp.kernels import check_user_kernel, fixed_inputs
from ..gp.tanh_layer import TanhLayer
from ..selection.learner import Candidate
from ..selection.search import best_candidate
from ..support.checks import choice, count
from ..support.errors import InputError, NumericalError
from .base import Forecaster

NETWORK_STEPS = 150


class StateSpaceForecaster(Forecaster, tag="state_space_forecaster"):
    """A hidden state that moves by a linear map plus a GP, and is seen through noisy sensors.

    Choose it where inputs act through states that no sensor sees, or where the sensors are nonlinear. The fit starts
    from a linear subspace model. With inputs it fits the free run, and without them the filter's likelihood.

    Args:
        states: the size of the hidden state.
        dynamics: "linear"; "gp", which adds the GP; or "flow", a polynomial vector field.
        mean: a network from (point, states + control) to (point, states), which is added to the dynamics.
        observation: a network from (point, states) to (point, column), which is added to the sensors. Networks need
            a given `states`. They see standardised values, and copies of them are trained, in float64.
        kernel: a GPyTorch kernel on (point, states + control), for the GP in the dynamics. A flow then has a GP too.
        calibrate, seed: as for `GPForecaster`.
    """

    takes_gaps = True
    mean: nn.Module | None
    observation: nn.Module | None
    kernel: gpytorch.kernels.Kernel | None

    def __init__(
        self,
        states: int | str = "auto",
        *,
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
        if states == "auto" and (mean is not None or observation is not None):
            raise InputError("A network's inputs depend on the size of the state. Give states as a number.")
        if states == "auto" and fixed_inputs(kernel) is not None:
            raise InputError("The kernel's lengthscales depend on the size of the state. Give states as a number.")
        if kernel is not None and dynamics == "linear":
            raise InputError("dynamics='linear' has no GP to take the kernel. Drop one of those settings.")
        self.keep_templates(mean=mean, observation=observation, kernel=check_user_kernel(kernel))

    def memorises_rows(self) -> bool:
        return self.mean is not None or self.observation is not None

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

    def hybrid(self, data: Trajectories) -> tuple[Hybrid, Segments]:
        """The best model without the networks, ready to be trained with them on these segments."""
        model = best_candidate(self._seeds(data), data, self.seed)
        assert isinstance(model, HiddenState)
        networks = {"mean": self.mean, "observation": self.observation}
        segments = Hidden(1, rows=len(data) * 2).segments(model, data)
        if self.kernel is not None:
            board = model.board
            model = with_kernel(model, Hidden(1).segments(model, data), self.kernel)
            model.board = board
        return Hybrid(model, networks, free=bool(data.controls.shape[1])), segments

    def fit_transition(self, data: Trajectories) -> Process:
        """Choose the open settings by held-out forecasts, and then train any networks."""
        hybrid, segments = self.hybrid(data)
        if not hybrid.parts:
            return hybrid.model
        hybrid.optimise(segments, NETWORK_STEPS, self.seed)
        model = hybrid.finished(segments)
        model.board = hybrid.model.board
        return model

    def refit_transition(self, fitted: Process, data: Trajectories) -> Process:
        """A few more steps of the fit, on other rows."""
        return Hidden(1).refit_transition(fitted, data)

    def _smoothed(self, y: Any, controls: Any, covariates: Any) -> list[tuple[Any, Tensor]]:
        layout = self.fitted_record().layout
        model = self.fitted_as(HiddenState)
        data = as_trajectories(y, controls=controls, covariates=covariates, like=layout)[0]
        if data.controls.isnan().any():
            raise InputError(
                "The model was fitted with inputs, so it needs those beside y. Pass controls or covariates."
            )
        with torch.no_grad():
            found = [
                model.smoothed(data.states[s].to(self.device), data.controls[s].to(self.device)) for s in data.spans()
            ]
        if not all(likelihood.isfinite() for _, likelihood in found):
            raise NumericalError("The smoother diverged on this data, which may be unlike the training data.")
        return found

    def smooth(self, y: Any, *, controls: Any = None, covariates: Any = None) -> tuple[Tensor, Tensor]:
        """The mean (time, states) and covariance (time, states, states) of the hidden state, given all of `y`.

        Several trajectories come back end to end. The state's coordinates are the model's own, each of about unit size.
        """
        beliefs = [belief for belief, _ in self._smoothed(y, controls, covariates)]
        return torch.cat([belief.mean[..., 0] for belief in beliefs]), torch.cat(
            [belief.covariance for belief in beliefs]
        )

    def log_likelihood(self, y: Any, *, controls: Any = None, covariates: Any = None) -> float:
        """The log density of `y` at the fitted weights, with a standard normal first state. It is exact if linear."""
        return sum(float(likelihood) for _, likelihood in self._smoothed(y, controls, covariates))

    @property
    def matrices(self) -> dict[str, Tensor]:
        """The linear part, in the data's units: x' = A x + B u + b + N(0, Q), and y = C x + d + N(0, R)."""
        model = self.fitted_as(HiddenState)
        if not isinstance(model.dynamics, TanhLayer):
            raise InputError("This model's dynamics is a flow or has your kernel, and has no such matrices.")
        size = len(model.process)
        width = len(model.measurement)
        (centre, drive), (scale, unit) = (
            x.tensor_split([width]) for x in (model.encoding.centre, model.encoding.scale)
        )
        step = model.dynamics.weights[: model.dynamics.terms]
        seen = model.emission.weights[: size + 1] * scale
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
