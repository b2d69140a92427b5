"""The reader of format 1, with the constants that its release had in its code.

Its tree is that of `io.tree`, except that an object has a "class" name instead of a tag, and that a forecaster's
state mirrors the private attributes of the time.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.escapes import Domain, EscapePolicy
from ..core.markov import WindowProcess
from ..core.policy import Calibration, InflationLimits
from ..core.process import Process
from ..forecasting.record import Record
from ..models.dmd.posterior import PosteriorTransition
from ..models.dmd.process import LinearTransition
from ..support.errors import warn
from ..transforms.pod import Reduced
from ..wrappers.escapes import Guarded
from ..wrappers.gaps import Filled
from . import attributes
from .format2 import Format2Reader

TAGS = {
    "AR1": "ar1",
    "AR1Transition": "noisy_ar1",
    "BayesianDMD": "bayesian_dmd",
    "CircularConv": "circular_conv",
    "Clock": "clock",
    "DMD": "dmd",
    "Domain": "domain",
    "EDMD": "edmd",
    "Encoding": "encoding",
    "Field": "field",
    "FieldTransition": "gp_slope",
    "GPForecaster": "gp_forecaster",
    "HODMD": "hodmd",
    "LatentTransition": "latent_field",
    "Layout": "layout",
    "Lift": "lift",
    "LinearTransition": "linear",
    "MLP": "mlp",
    "MapTransition": "gp_map",
    "ODEForecaster": "ode_forecaster",
    "POD": "pod",
    "PODForecaster": "pod_forecaster",
    "PPGP": "ppgp",
    "PaperTransition": "paper_linear",
    "Posterior": "gp_posterior",
    "PosteriorTransition": "bayesian_linear",
    "Readout": "readout",
    "ReducedTransition": "reduced",
    "Spectrum": "spectrum",
    "Standardised": "standardised",
    "Stencil": "stencil",
    "SystemPosterior": "system_posterior",
    "Trend": "trend",
    "VecchiaGP": "vecchia_gp",
}


@dataclass(frozen=True)
class Widened(Calibration, tag="format_1_calibration"):
    """With the three rules of thumb that stood in for draws of whole functions.

    Attributes:
        novelty: the share of the coordinates that had not recurred.
        rows: the length of the training data.
    """

    novelty: float = 0.0
    rows: int = 1

    def unlimited_factors(self, spread: Tensor, ahead: Tensor) -> Tensor:
        factors = (
            super().unlimited_factors(spread, ahead) * (1 + self.novelty * 2.0 * ahead.to(spread) / self.rows).sqrt()
        )
        if not self.persistence:
            return factors
        gain = 4.0**self.novelty * (ahead.to(spread) / len(self.by_lead)).clamp_min(1) ** 0.4
        return factors * torch.minimum(gain, 0.5 / (factors * spread)).clamp_min(1)


def _settings(name: str, old: dict[str, Any]) -> dict[str, Any]:
    """A class's settings in format 2, with what was then a constant."""
    if name == "LatentTransition":
        return {**old, "doubt": 0.05 if old["field"].features.gp is None else 4.0, "memory": 60}
    if name in ("GPForecaster", "ODEForecaster"):
        return {**old, "draws": "independent", "control_lags": 1}
    if name == "MapTransition":
        return {**old, "memory": 8 if old["measured"] else 0}
    if name == "FieldTransition":
        return {"derivatives": old.pop("notes")["derivatives"], "seed": 0, **old}
    return old


def _guarded(process: Process, domain: Domain | None, skill: int | None) -> Process:
    if isinstance(process, Reduced):
        return process.around(_guarded(process.inner, domain, skill))
    if isinstance(process, LinearTransition | PosteriorTransition):
        return Filled(process)
    if domain is None:
        return process
    assert isinstance(process, WindowProcess)
    return Guarded(
        process, domain, EscapePolicy(process.reach, "keep" if domain.bank is None else "return", 4.0, skill)
    )


def _record(state: dict[str, Any]) -> Record:
    domain = state["_domain"]
    found = state["_calibration"]
    calibration = None
    process = _guarded(state["transition"], domain, None if found is None else found.pop("skill"))
    if found is not None:
        # The rules of thumb then reached only models with a domain.
        novelty = 0.0 if domain is None else 1 - float(domain.recurrent.double().mean())
        surprising = 2.0 if domain is not None and process.readout.noise is None else None
        limits = InflationLimits(
            None if domain is None or novelty else 1.0, 24, surprising, 3.0, examines_training=False
        )
        calibration = Calibration(**found, limits=limits)
        calibration = (
            calibration if domain is None else Widened(**found, limits=limits, novelty=novelty, rows=domain.rows)
        )
    rest = (state[name] for name in ("_layout", "_clock", "_centre", "_scale", "_past", "_past_controls"))
    return Record(process, calibration, *rest)


class Format1Reader(Format2Reader):
    """Builds today's objects from a tree of format 1."""

    def build(self, node: dict[str, Any]) -> Any:
        name = node.get("class")
        if name == "Calibration":
            return self.fields(node["settings"])
        if name is not None:
            made = self.construct(TAGS[name], _settings(name, self.fields(node["settings"])))
        else:
            made = self.supplied(node)
            self.load_weights(made, node)
            if isinstance(made, Process) and (names := attributes.plain_attribute_names(made)):
                warn(
                    f"This file's format holds only the tensors of your {node['type']}, so {', '.join(names)} come(s) "
                    "from the one that you gave. Check that, and save the model again."
                )
        state = self.fields(node.get("state", {}))
        if "_domain" in state:
            state = {"fit_record": _record(state)}
        elif "_layout" in state:
            state["layout"] = state.pop("_layout")
        if state:
            made.restore_state(state)
        return made
