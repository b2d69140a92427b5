"""The reader of format 2. Its tree is today's, but for the classes and the arguments that are converted here."""

from collections.abc import Callable
from typing import Any

import torch

from ..core.policy import InflationLimits
from ..gp.features import Affine, Features, KernelFeatures, Monomials
from ..gp.vector_field import VectorField
from ..models.autoregressive.layout import WindowLayout
from ..models.field.process import LocalRule
from ..transforms.angles import Circular
from ..transforms.pod import Reduced
from ..wrappers.pooling import Pooled
from .tree import Reader, class_with_tag

Settings = dict[str, Any]

#: For each tag, the arguments that have only changed their names.
RENAMED = {
    "calibration": {"caution": "limits"},
    "format_1_calibration": {"caution": "limits"},
    "hidden_state": {"guess": "initial"},
    "latent_field": {"doubt": "inflation"},
}


def _field(old: Settings) -> VectorField:
    """It held its own polynomial and kernel."""
    weights = old["weights"]
    gp = None
    if old["family"] is not None:
        projection = weights.new_full((old["inputs"],), 1 / old["lengthscale"])
        centres = old["centres"] * projection
        gp = KernelFeatures(
            old["family"], projection, centres, old["whitening"], product=not old.get("isotropic", True)
        )
    features = Features(Monomials.up_to(old["degree"], old["inputs"], weights.device), gp=gp)
    return VectorField(features, weights, old["substeps"], old.get("increment", True), old.get("timed", False))


def _local_rule(old: Settings) -> Features:
    gp = KernelFeatures("squared_exponential", old["stretch"], old["centres"], old["whitening"])
    return Features(Monomials(len(old["stretch"]), old["factors"]), gp=gp if len(old["centres"]) else None)


def _local(old: Settings) -> Any:
    rule = LocalRule(old.pop("patches"), old.pop("rule"), old.pop("substeps"))
    return class_with_tag("local")(**{"rule": rule, **old})


def _window_regression(old: Settings) -> Any:
    """Its basis held the layout, the features and the projection."""
    basis = old.pop("basis")
    layout = WindowLayout(*(basis[name] for name in ("encoding", "control_lags", "leads", "alone", "level_rows")))
    columns = old["box"].shape[1]
    inputs = layout.lags * (1 if layout.alone else columns) + layout.control_lags * (
        len(layout.encoding.scale) - columns
    )
    gp = None
    if basis["centres"] is not None:
        gp = KernelFeatures("matern52", basis["projection"], basis["centres"], basis["whitening"])
    features = Features(Affine(inputs, basis["compression"]), gp=gp)
    renamed = {"coefficients": old.pop("weights"), "locations": old.pop("places"), "projection": basis["projection"]}
    return class_with_tag("window_regression")(**{"layout": layout, "features": features, **renamed, **old})


def _pooled(old: Settings) -> Pooled:
    """Only the members with weight were named. The training range was not kept, and is taken as a Gaussian's."""
    notes = {name: value for name, value in old.pop("notes").items() if name != "leader"}
    named = iter(notes["members"])
    names = [next(named) if weight > 0 else "reserve" for weight in old["weights"].sum(0).tolist()]
    reserve = old.pop("fallback", None)
    return Pooled(names=names, extent=6 * old["scale"], notes=notes, reserve=reserve, **old)


def _circular(old: Settings) -> Circular:
    inner = old["inner"]
    columns = inner.columns if isinstance(inner, Reduced) else len(inner.scale)
    return Circular(columns=columns - len(old["angles"]), **old)


def _bayesian_linear(old: Settings) -> Any:
    """It did not know its controls from its intercept. A last regressor that is 1 throughout is the intercept's."""
    posterior = old["posterior"]
    drive = posterior.own("x")[:, posterior.own("y").shape[1] :]
    intercept = drive.shape[1] > 0 and torch.equal(drive[:, -1], torch.ones_like(drive[:, -1]))
    return class_with_tag("bayesian_linear")(**{"controls": drive.shape[1] - intercept, **old})


CONVERTED: dict[str, Callable[[Settings], Any]] = {
    "bayesian_linear": _bayesian_linear,
    "caution": lambda old: InflationLimits(**{"examines_training": False, **old}),
    "circular": _circular,
    "field": _field,
    "local": _local,
    "local_rule": _local_rule,
    "pooled": _pooled,
    "window_basis": dict,
    "window_regression": _window_regression,
}


class Format2Reader(Reader):
    """Builds today's objects from a tree of format 2."""

    def construct(self, tag: str, settings: Settings) -> Any:
        if tag in CONVERTED:
            return CONVERTED[tag](settings)
        names = RENAMED.get(tag, {})
        return super().construct(tag, {names.get(name, name): value for name, value in settings.items()})
