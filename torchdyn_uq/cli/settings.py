"""Unfitted models, from the options --model, --set, --grid and --pod."""

import inspect
from argparse import Namespace
from contextlib import suppress
from typing import Any

import yaml

import torchdyn_uq

from ..forecasting.forecaster import Forecaster
from ..registry import COMMAND_NAMES
from ..support.checks import choice
from ..support.errors import InputError, UQError

#: No setting has lists or dicts nested more deeply than this.
DEEPEST = 6
#: These settings are the user's code, which text cannot give.
CODE = {"feature_map", "mean", "terms", "extra", "encoder"}


def _value(text: str) -> Any:
    """Read a number, None, or plain YAML."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    depth = 0
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > DEEPEST or isinstance(event, yaml.AliasEvent) or getattr(event, "tag", None):
                raise ValueError("it is too deeply nested, or has a tag or an alias")
        return None if text == "None" else yaml.safe_load(text)
    except (yaml.YAMLError, ValueError):
        raise InputError(f"The value {text[:60]!r} cannot be read. Write a list as [-2,-1,0,1].") from None


def _settings(options: Namespace) -> dict[str, Any]:
    malformed = [item for item in options.set if "=" not in item]
    if malformed:
        raise InputError(f"--set takes KEY=VALUE; got {malformed[0][:60]!r}.")
    given = {name.strip(): _value(text) for name, text in (item.split("=", 1) for item in options.set)}
    code = sorted(name for name in given.keys() & CODE if given[name] is not None)
    if code:
        raise InputError(f"The setting {code[0]!r} takes your own code. Give it from Python.")
    grid = {} if options.grid is None else {"grid": _value(f"[{options.grid}]")}
    return {"seed": options.seed} | given | grid


def _built(kind: Any, *arguments: Any, **settings: Any) -> Forecaster:
    try:
        model: Forecaster = kind(*arguments, **settings)
    except UQError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"{kind.__name__} cannot take the settings {str(settings)[:200]}: {error}. See help(uq.{kind.__name__})."
        ) from None
    return model


def models_from(options: Namespace) -> dict[str, Forecaster]:
    """Build the models by name. Each takes those of the settings that it has."""
    default = "gp" if options.set or options.pod is not None else "auto"
    names = [options.model] if isinstance(options.model, str) else options.model or [default]
    settings = _settings(options)
    kinds = {name: getattr(torchdyn_uq, COMMAND_NAMES[choice("--model", name, COMMAND_NAMES)]) for name in names}
    takes = {name: inspect.signature(kind).parameters for name, kind in kinds.items()}
    known = set[str]().union(*takes.values())
    unknown = settings.keys() - known
    if unknown:
        raise InputError(f"There is no setting {min(unknown)[:60]!r}. The settings are {', '.join(sorted(known))}.")
    models = {name: _built(kinds[name], **{k: v for k, v in settings.items() if k in takes[name]}) for name in names}
    if options.pod is None:
        return models
    return {name: _built(torchdyn_uq.PODForecaster, model, _value(options.pod)) for name, model in models.items()}
