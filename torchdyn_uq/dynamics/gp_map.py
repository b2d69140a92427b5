"""PP-GP on the map from past snapshots to the next."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..core.transition import Readout, Transition
from ..data.trajectories import Trajectories, evenly, moments, nonzero
from ..gp.field import Field
from ..gp.model import PPGP
from ..inference.cubature import covariance_root
from ..support.module import Float64Module
from ..support.random import Draws

#: Redundant observations pin the state down within a few rows.
FILTERED_ROWS = 8
#: No step is more certain than this share of its size: an exact fit still has rounding error.
ROUNDING = 1e-11


class Encoding(Float64Module):
    """How windows become a GP's standardised inputs, and how its outputs become the next snapshot.

    Args:
        centre, scale: (state + control,) of the training data.
        target: the GP's output is the next "state", its "increment", or what is left of it after the "flow".
        relative: (state,) booleans: coordinates whose level the GP does not see, only their changes. Or None.
        flow: the fitted vector field, for that target.
    """

    centre: Tensor
    scale: Tensor
    relative: Tensor | None

    def __init__(
        self, centre: Tensor, scale: Tensor, lags: int, target: str, relative: Tensor | None, flow: Field | None
    ) -> None:
        super().__init__()
        self.hold(centre=centre, scale=scale, relative=relative)
        self.lags, self.target, self.flow = lags, target, flow

    @classmethod
    def of(cls, data: Trajectories, lags: int = 1, target: str = "increment") -> "Encoding":
        """The plain encoding of some data."""
        centre, scale = moments(torch.cat([data.states, data.controls], 1))
        return cls(centre, nonzero(scale), lags, target, None, None)

    def standard(self, states: Tensor) -> Tensor:
        """States (..., state) in training standard deviations from the training mean."""
        return (states - self.centre[: states.shape[-1]]) / self.scale[: states.shape[-1]]

    def standard_controls(self, controls: Tensor) -> Tensor:
        """Likewise for controls."""
        first = len(self.centre) - controls.shape[-1]
        return (controls - self.centre[first:]) / self.scale[first:]

    def inputs(self, window: Tensor, control: Tensor) -> Tensor:
        """(chain, lags · state + control)."""
        window = self.standard(window)
        if self.relative is not None:
            window = window - self.relative * window[:, -1:]
        return torch.cat([window.flatten(1), self.standard_controls(control)], 1)

    def baseline(self, window: Tensor, control: Tensor) -> Tensor:
        """What the GP's output is added to, in the user's units."""
        newest = window[:, -1]
        width = newest.shape[1]
        if self.flow is not None:
            ahead = self.flow.advance(self.standard(newest), self.standard_controls(control))
            return torch.addcmul(self.centre[:width], ahead, self.scale[:width])
        return newest if self.target == "increment" else self.centre[:width].expand_as(newest)

    def regression(self, data: Trajectories, origins: Tensor) -> tuple[Tensor, Tensor]:
        """The GP's inputs and outputs for the transitions that start at `origins`."""
        window, control = data.windows(origins, self.lags), data.controls[origins]
        change = data.states[origins + 1] - self.baseline(window, control)
        return self.inputs(window, control), change / self.scale[: change.shape[1]]


class MapTransition(Transition):
    """The paper's sampler: each coordinate of the next snapshot is drawn from its Student-t marginal.

    Args:
        gps: one model, or one for each posterior draw of the hyperparameters; chain i uses model i mod their number.
        measured: the share of the nugget that is measurement noise, which is added to the output and not fed back.
        mixing: (state, state) a root of the correlation between the coordinates' errors; None makes them independent.
    """

    mixing: Tensor | None

    def __init__(
        self,
        encoding: Encoding,
        gps: list[PPGP],
        reach: float,
        notes: dict[str, Any],
        measured: float = 0.0,
        mixing: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.encoding, self.gps, self.reach, self.notes = encoding, nn.ModuleList(gps), reach, notes
        self.lags, self.df, self.measured = encoding.lags, gps[0].df, measured
        self.hold(mixing=mixing)
        if measured:
            noise = (measured * self.gp.nugget * self.gp._current().variances).sqrt()
            self.readout, self.memory = Readout(noise=noise * encoding.scale[: len(noise)]), FILTERED_ROWS

    @property
    def gp(self) -> PPGP:
        """The regression at the posterior mode."""
        gp: PPGP = self.gps[0]  # type: ignore[assignment]
        return gp

    def _settings(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("encoding", "reach", "notes", "measured", "mixing")}
        return {**plain, "gps": list(self.gps)}

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.encoding.inputs(window, control)
        members: list[Any] = list(self.gps)[1 : len(inputs) + 1]
        if members:
            mean, scale = torch.empty_like(window[:, -1]), torch.empty_like(window[:, -1])
            for k, gp in enumerate(members):
                mean[k :: len(members)], scale[k :: len(members)] = gp._moments(
                    inputs[k :: len(members)], 1 - self.measured
                )
        else:
            mean, scale = self.gp._moments(inputs, 1 - self.measured)
        unit, baseline = self.encoding.scale[: mean.shape[1]], self.encoding.baseline(window, control)
        ahead = torch.addcmul(baseline, mean, unit)
        return ahead, torch.maximum(scale * unit, ROUNDING * (ahead - window[:, -1]).abs())

    def _innovation(self, shape: torch.Size, draws: Draws) -> Tensor:
        noise = super()._innovation(shape, draws)
        return noise if self.mixing is None else noise @ self.mixing.mT

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        mean = self.gp._mean(self.encoding.inputs(window, control))
        return torch.addcmul(self.encoding.baseline(window, control), mean, self.encoding.scale[: mean.shape[1]])

    def refit(self, data: Trajectories) -> "MapTransition":
        """The same hyperparameters, conditioned on other data."""
        x, y = self.encoding.regression(data, evenly(data.require_pairs(self.lags, 4, "PP-GP"), len(self.gp.x)))
        members: list[Any] = list(self.gps)
        return MapTransition(
            self.encoding, [gp._held(x, y) for gp in members], self.reach, self.notes, self.measured, self.mixing
        )

    def describe(self) -> dict[str, object]:
        return {"lags": self.lags, "target": self.encoding.target, **describe_gp(self.gp), **self.notes}


def error_mixing(gp: PPGP) -> Tensor | None:
    """A root of the correlation of the outputs' whitened residuals, or None if there are too few to estimate it.

    Independent errors would push chains off any surface that the data keeps to, where the GP knows nothing.
    """
    posterior = gp._current()
    if posterior.factor is None or not 1 < gp.y.shape[1] <= gp.df / 4:
        return None
    residuals = posterior.factor.mT @ posterior.weights
    residuals = residuals / nonzero(residuals.norm(dim=0))
    return covariance_root((residuals.mT @ residuals).fill_diagonal_(1))


def describe_gp(gp: PPGP) -> dict[str, object]:
    """A regression's lines of a model summary."""
    given = gp._settings()
    names = {
        key: value if isinstance(value := given[key], str) else type(value).__name__ for key in ("kernel", "trend")
    }
    return {**names, "isotropic": given["isotropic"], "nugget": float(f"{gp.nugget:.3g}"), "pairs": len(gp.x)}


@dataclass(frozen=True)
class Design:
    """One candidate for the automatic choice."""

    lags: int
    kernel: Any
    trend: Any
    target: str
    isotropic: bool
    relative: bool = False

    def model(self, x: Tensor, y: Tensor, kind: type[PPGP] = PPGP, **settings: Any) -> PPGP:
        """An unfitted regression. The user's kernel and networks are copied, never trained in place."""
        parts = copy.deepcopy({"kernel": self.kernel, "trend": self.trend, **settings})
        return kind(x, y, isotropic=self.isotropic, **parts)
