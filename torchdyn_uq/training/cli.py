"""`torchdyn-uq train`: Lightning's command line, ending in a saved forecaster."""

import sys
from itertools import zip_longest
from pathlib import Path
from typing import Any, NoReturn

import torch
from jsonargparse import Namespace
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..support.errors import InputError, UQError
from ..support.files import check_output, cleaning_up_if_terminated, is_same_file, is_standard_input
from .data import SeriesData
from .module import ForecasterModule


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{message.strip()}\nSee torchdyn-uq train --help.")


class _SaveConfig(SaveConfigCallback):
    """Writes the whole config beside the logs, under another name where config.yaml is one of the `inputs`."""

    def __init__(self, *arguments: Any, inputs: list[str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.inputs = inputs

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        path = Path(trainer.log_dir or ".") / self.config_filename
        while is_standard_input(path) or any(is_same_file(path, other) for other in self.inputs):
            path = path.with_stem(f"{path.stem}_used")
        self.config_filename = path.name
        super().setup(trainer, pl_module, stage)


def _pass_seed(config: Any, given: Any, seed: int) -> None:
    """Set the seed of every class in a config that takes one, unless the user has `given` it one."""
    if isinstance(config, list):
        for item, own in zip_longest(config, given if isinstance(given, list) else ()):
            _pass_seed(item, own, seed)
    elif isinstance(config, Namespace) and isinstance(arguments := config.get("init_args"), Namespace):
        own = (given.get("init_args") if isinstance(given, Namespace) else None) or Namespace()
        if "seed" in arguments and "seed" not in own:
            arguments.seed = seed
        for name, value in vars(arguments).items():
            _pass_seed(value, vars(own).get(name), seed)


class _CLI(LightningCLI):
    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        self.given = parser.parse_args(args, defaults=False, _skip_validation=True)

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(
            prog="torchdyn-uq train", allow_abbrev=False, description="Train with Lightning, and save a forecaster."
        )
        parser.add_argument("-c", "--config", action="config", help="a YAML file; later arguments override it")
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(SeriesData, "data", skip={"y", "controls", "covariates"})
        parser.link_arguments("data", "model.init_args.data", apply_on="instantiate")
        parser.add_argument("--out", type=str, required=True, help="where to save the forecaster")
        parser.add_argument("--resume", type=str | None, default=None, help="a checkpoint to continue from")

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """As Lightning's, without a data module: "data" is a `SeriesData`."""
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in self.trainer_defaults.items()})
        parser.add_lightning_class_args(ForecasterModule, "model", subclass_mode=True)

    def before_instantiate_classes(self) -> None:
        options = self.config
        paths = self.config.data.path
        if options.seed_everything is not False:
            _pass_seed(options.model, self.given.get("model"), options.seed_everything)
        if options.trainer.accelerator in ("cuda", "gpu") and not torch.cuda.is_available():
            raise InputError("CUDA was requested, and there is none here. Set --trainer.accelerator to auto or cpu.")
        if options.trainer.accelerator == "auto" and not torch.cuda.is_available():
            options.trainer.accelerator = "cpu"  # Apple's MPS has no float64
        options.data.cache = options.data.cache or options.trainer.default_root_dir
        if options.resume is not None and not Path(options.resume).is_file():
            raise InputError(f"There is no checkpoint {options.resume}. Check --resume.")
        if Path(options.out).parent == Path(options.trainer.default_root_dir or "."):
            Path(options.out).parent.mkdir(parents=True, exist_ok=True)
        configs = [str(path) for path in options.config or () if path is not None]
        inputs = [*([paths] if isinstance(paths, str) else paths or []), *configs, "-"]
        check_output(options.out, inputs + ([] if options.resume is None else [options.resume]))
        self.save_config_kwargs["inputs"] = inputs


def train(arguments: list[str]) -> None:
    """Parse, train, calibrate and save."""
    saved = sys.argv
    sys.argv = sys.argv[:1]  # Lightning warns when it sees both these and `args`
    try:
        cli = _CLI(
            ForecasterModule,
            subclass_mode_model=True,
            run=False,
            args=arguments,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            save_config_callback=_SaveConfig,
            save_config_kwargs={"overwrite": True},
            trainer_defaults={"log_every_n_steps": 1, "enable_model_summary": False},
        )
    except UQError:
        raise
    except (ValueError, MisconfigurationException) as error:
        raise InputError(str(error)) from None
    finally:
        sys.argv = saved
    cli.trainer.fit(cli.model, ckpt_path=cli.config.resume, weights_only=True)
    if cli.trainer.is_global_zero:
        kept = cli.trainer.checkpoint_callback
        if isinstance(kept, ModelCheckpoint) and kept.monitor and kept.best_model_path:
            cli.model.load_state_dict(torch.load(kept.best_model_path, weights_only=True)["state_dict"], strict=False)
        model = cli.model.forecaster()
        with cleaning_up_if_terminated():
            model.save(cli.config.out)
        print(model.summary(), f"Saved to {cli.config.out}", sep="\n", file=sys.stderr)
