"""PP-GP on the map from past snapshots to the next."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..core.readout import Readout
from ..core.transition import Transition, shift
from ..data.trajectories import Trajectories, evenly, nonzero
from ..gp import functions
from ..gp.model import PPGP
from ..inference.kalman import covariance_root
from ..support.random import RandomSource
from .encoding import Encoding
from .learning import refit_flow

#: The most transitions that a flow is fitted to.
FLOW_PAIRS = 600
#: Functions are drawn along at most this many steps, and within this many standard deviations of the origin.
ANCHOR_STEPS = 1024
ANCHOR_REACH = 20.0


class MapTransition(Transition, tag="gp_map"):
    """The next snapshot, by a function that each chain drew, or by the paper's fresh draw from each marginal.

    Args:
        gps: one model, or one for each posterior draw of the hyperparameters; chain i uses model i mod their number.
        measured: the share of the nugget that is measurement noise, which is added to the output and not fed back.
        mixing: (state, state) a root of the correlation between the coordinates' errors; None makes them independent.
        draws: "function", "independent", or "rough": independent, all with the typical scale at the origins.
        memory: how many rows are filtered where there is measurement noise.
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
        memory: int = 0,
        draws: str = "independent",
    ) -> None:
        super().__init__()
        self.encoding = encoding
        self.gps = nn.ModuleList(gps)
        self.reach = reach
        self.notes = notes
        self.lags = encoding.lags
        self.df = gps[0].df
        self.measured = measured
        self.memory = memory
        self.draws = draws
        self.hold(mixing=mixing)
        if measured:
            noise = (measured * self.gp.nugget * self.gp.current_posterior().variances).sqrt()
            self.readout = Readout(noise=noise * encoding.scale[: len(noise)])

    @property
    def gp(self) -> PPGP:
        """The regression at the posterior mode."""
        gp: PPGP = self.gps[0]  # type: ignore[assignment]
        return gp

    def saved_settings(self) -> dict[str, Any]:
        return {**super().saved_settings(), "gps": list(self.gps)}

    def changed(self, **settings: Any) -> "MapTransition":
        """The same transition but for these settings."""
        return MapTransition(**{**self.saved_settings(), **settings})

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self.encoding.inputs(window, control)
        if len(self.gps) > 1:
            mean = torch.empty_like(window[:, -1])
            scale = torch.empty_like(window[:, -1])
            for gp, share in self._shares(len(inputs)):
                mean[share], scale[share] = gp.moments_at(inputs[share], 1 - self.measured)
        else:
            mean, scale = self.gp.moments_at(inputs, 1 - self.measured)
        return self.encoding.ahead(window, control, mean), scale * self.encoding.scale[: mean.shape[1]]

    def _shares(self, chains: int) -> list[tuple[Any, slice]]:
        """Each regression that chains follow, with its chains."""
        members = list(self.gps)[1 : chains + 1] or [self.gp]
        return [(gp, slice(k, None, len(members))) for k, gp in enumerate(members)]

    def plug_in_parameters(self) -> dict[str, Any]:
        return {"mean": self.gp.mean_function()}

    def parameters_for(self, state: Tensor, chains: int, controls: Tensor, rng: RandomSource) -> dict[str, Any]:
        if self.draws == "independent":
            return {}
        if self.draws == "rough":
            scale = self.gp.moments_at(self.encoding.inputs(state, controls[:, 0]))[1].median(0).values
            return {**self.plug_in_parameters(), "noise": scale}
        controls = controls[:, :ANCHOR_STEPS]
        reach = ANCHOR_REACH * self.encoding.scale[: state.shape[2]]
        windows = self.plug_in_windows(state, controls, state.detach() - reach, state.detach() + reach)
        path = self.encoding.inputs(windows.flatten(0, 1), controls.transpose(0, 1).flatten(0, 1))
        size = len(state) * chains
        drawn = []
        for gp, share in self._shares(size):
            anchors = functions.anchors_along(gp, path.unflatten(0, windows.shape[:2]))
            source = rng.of_chains(share)
            drawn.append(functions.draw_functions(gp, anchors, len(range(size)[share]), source, self.mixing))
        return {"functions": drawn}

    def _by_share(self, job: Callable[..., Tensor], drawn: list[functions.Functions], inputs: Tensor) -> Tensor:
        values = inputs.new_empty(len(inputs), self.gp.y.shape[1])
        for (gp, share), own in zip(self._shares(len(inputs)), drawn, strict=True):
            values[share] = job(gp, own, inputs[share])
        return values

    def _mixed(self, noise: Tensor) -> Tensor:
        return noise if self.mixing is None else noise @ self.mixing.mT

    def renewed(self, state: Tensor, control: Tensor, rng: RandomSource, **own: Any) -> dict[str, Any]:
        """What the functions lack where the chains now are is an error that each keeps until the next renewal."""
        if self.draws == "rough":
            return own
        number = own.get("renewals", 0)
        drawn = own["functions"]
        if functions.is_measured(number):
            inputs = self.encoding.inputs(state, control)
            own = {**own, "lacking": self._by_share(functions.residual_sd, drawn, inputs)}
        if not number:
            share = 1 - self.measured
            own["noise"] = self._by_share(
                lambda gp, f, _: f.scale[:, 0] * (share * gp.tracked_nugget()).sqrt(), drawn, inputs
            )
        error = own["lacking"] * self._mixed(rng.scaled(rng.normal(own["lacking"].shape)))
        return {**own, "error": error, "renewals": number + 1}

    def step(self, state: Tensor, control: Tensor, rng: RandomSource | None, **own: Any) -> Tensor:
        if rng is not None and not own:
            location, scale = self(state, control)
            return shift(state, torch.addcmul(location, scale, self._mixed(rng.innovation(scale.shape, self.df))))
        encoding = self.encoding
        inputs = encoding.inputs(state, control)
        drawn = own.get("functions")
        if drawn is None:
            change = own["mean"](inputs) if own else self.gp.mean_at(inputs)
        elif len(drawn) == 1:
            change = drawn[0].values(inputs) + own["error"]
        else:
            change = self._by_share(lambda _, each, x: each.values(x), drawn, inputs) + own["error"]
        if rng is not None:
            change = torch.addcmul(change, own["noise"], self._mixed(rng.innovation(change.shape)))
        return shift(state, encoding.ahead(state, control, change))

    def mean(self, window: Tensor, control: Tensor) -> Tensor:
        return self.encoding.ahead(window, control, self.gp.mean_at(self.encoding.inputs(window, control)))

    def refit(self, data: Trajectories) -> "MapTransition":
        encoding = self.encoding
        rows = evenly(data.require_pairs(self.lags, 4, "PP-GP"), len(self.gp.x))
        if encoding.flow is not None:
            flow = refit_flow(encoding.flow, *encoding.steps(data, FLOW_PAIRS), passes=3)[0]
            encoding = Encoding(**{**encoding.saved_settings(), "flow": flow})
        x, y = encoding.regression(data, rows)
        members: list[Any] = list(self.gps)
        return self.changed(encoding=encoding, gps=[gp.held_on(x, y) for gp in members])

    def describe(self) -> dict[str, object]:
        return {
            "lags": self.lags,
            "target": self.encoding.target,
            **describe_gp(self.gp),
            "draws": self.draws,
            **self.notes,
        }


def error_mixing(gp: PPGP) -> Tensor | None:
    """A root of the correlation of the outputs' whitened residuals, or None if there are too few to estimate it.

    Independent errors would push chains off any surface that the data keeps to, where the GP knows nothing.
    """
    posterior = gp.current_posterior()
    if posterior.factor is None or not 1 < gp.y.shape[1] <= gp.df / 4:
        return None
    residuals = posterior.factor.mT @ posterior.weights
    residuals = residuals / nonzero(residuals.norm(dim=0))
    return covariance_root((residuals.mT @ residuals).fill_diagonal_(1))


def describe_gp(gp: PPGP) -> dict[str, object]:
    """A regression's lines of a model summary."""
    given = gp.saved_settings()
    names = {
        key: value if isinstance(value := given[key], str) else type(value).__name__ for key in ("kernel", "trend")
    }
    return {**names, "isotropic": given["isotropic"], "nugget": float(f"{gp.nugget.item():.3g}"), "pairs": len(gp.x)}
