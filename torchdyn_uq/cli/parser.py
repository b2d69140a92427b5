"""The options of each command, and the entry point."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..registry import COMMAND_NAMES
from ..support.errors import UQError, UQWarning
from ..support.files import cleaning_up_if_terminated
from .console import tolerating_closed_pipes


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _add_shared(parser: argparse.ArgumentParser, data: str, *, several: bool = False) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help=f"{data}; several are several trajectories; - is stdin")
    model = parser.add_argument_group("model")
    kinds = f"{', '.join(COMMAND_NAMES)} (default: auto; gp with --set or --pod)"
    if several:
        model.add_argument("--model", type=_names, action="extend", metavar="A,B", help=f"any of {kinds}")
    else:
        model.add_argument("--model", choices=COMMAND_NAMES, metavar="NAME", help=kinds)
    model.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting, such as lags=3")
    model.add_argument("--pod", metavar="RANK", help="run the model in POD coordinates: a count, a share or auto")
    model.add_argument("--grid", metavar="NY,NX", help="the sites along each axis, where flat columns are a field")
    model.add_argument("--dt", type=float, help="the time step, where the data has no time column")
    model.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    _add_reading(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    reading = parser.add_argument_group("reading")
    reading.add_argument("--variable", metavar="NAME", help="the sheet, or the arrays with commas between them")
    reading.add_argument("--id-column", metavar="NAME", help="the column that tells the series of a long table apart")
    reading.add_argument("--columns", type=_names, metavar="A,B", help="the states, by name or number from 0")
    reading.add_argument("--controls", type=_names, metavar="A,B", help="the columns or arrays that are known inputs")
    reading.add_argument("--covariates", type=_names, metavar="A,B", help="known inputs that act on their own row")
    reading.add_argument("--time-column", metavar="NAME", help="the time column, or none for evenly spaced rows")
    reading.add_argument("--time-axis", type=int, metavar="N", help="which axis of an array is time")
    reading.add_argument("--delimiter", help="one character, tab or space")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    reading.add_argument("--encoding", help="such as cp1251")
    reading.add_argument("--date-format", metavar="PATTERN", help="such as %%d/%%m/%%Y")


def _add_forecasting(parser: argparse.ArgumentParser, table: str) -> None:
    parser.add_argument("--steps", type=int, required=True, help="how far ahead to forecast")
    parser.add_argument("--out", metavar="F.csv", help=f"where to write {table}")
    parser.add_argument("--plot", metavar="F.png", help="where to write a picture; .gif animates a 2-D field")
    parser.add_argument("--level", type=float, default=0.95, help="the intervals' probability (default: 0.95)")
    parser.add_argument("--num-samples", type=int, default=100, metavar="N", help="chains (default: 100)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchdyn-uq", description="Forecast dynamical systems from data, with error bars that hold.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    forecast = commands.add_parser("forecast", help="forecast from data, or from a saved model")
    _add_shared(forecast, "data files, or one saved model")
    _add_forecasting(forecast, "the forecast, in the format of its suffix (default: CSV on standard output)")
    forecast.add_argument("--history", metavar="FILE", help="observations up to a new origin")
    forecast.add_argument(
        "--future-controls", metavar="FILE", help="dated rows, or one for each step from the origin on"
    )
    forecast.add_argument("--future-covariates", metavar="FILE", help="dated rows, or one for each step")
    forecast.add_argument("--separately", action="store_true", help="fit a model to each id alone, not one to all")
    forecast.add_argument("--jobs", type=int, metavar="N", help="processes for --separately; -1 is all cores")
    fit = commands.add_parser("fit", help="fit a model and save it")
    _add_shared(fit, "data files")
    fit.add_argument("--out", required=True, metavar="MODEL", help="where to write the model (.safetensors)")
    update = commands.add_parser("update", help="give a saved model the rows that follow its own")
    update.add_argument("model", metavar="MODEL", help="a saved model")
    update.add_argument("data", nargs="+", metavar="NEW", help="files of later rows, in order; - is stdin")
    update.add_argument("--out", metavar="MODEL", help="where to write the model (default: in its place)")
    update.add_argument(
        "--longest-gap", type=float, metavar="STEPS", help="take an outage this long, and not as a mistyped stamp"
    )
    update.add_argument("--keep-outliers", action="store_true", help="take no new reading as a bad one")
    _add_reading(update)
    backtest = commands.add_parser("backtest", help="score models from rolling origins, beside naive baselines")
    _add_shared(backtest, "data files", several=True)
    _add_forecasting(backtest, "the scores by lead")
    backtest.add_argument("--origins", type=int, default=10, metavar="N", help="how many origins (default: 10)")
    backtest.add_argument("--train", type=float, default=0.6, metavar="SHARE", help="rows to fit on (default: 0.6)")
    backtest.add_argument("--refit", action="store_true", help="fit again at each origin")
    backtest.add_argument("--update", action="store_true", help="update the models with the rows between origins")
    backtest.add_argument("--report", metavar="F.html", help="where to write a self-contained report")
    check = commands.add_parser("check", help="compare every model on a device with the CPU, and time both")
    check.add_argument("--device", help="such as cuda or cuda:1 (default: cuda if there is one, and else cpu)")
    check.add_argument(
        "--model", type=_names, action="extend", metavar="A,B", help="only these, as the table names them"
    )
    commands.add_parser("train", help="train with Lightning from a config file", add_help=False)
    return parser


def _run(options: argparse.Namespace) -> None:
    from .precompiling import in_the_background

    with cleaning_up_if_terminated(), in_the_background():
        from . import commands

        getattr(commands, options.command)(options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Bad input gives one message and the status 2, and a failed check the status 1."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    options = None if arguments[:1] == ["train"] else _parser().parse_args(arguments)
    with tolerating_closed_pipes(), warnings.catch_warnings():
        warnings.simplefilter("default", UQWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            if options is None:
                from ..training.cli import train

                train(arguments[1:])
            elif options.command == "check":
                from .check import check

                return 0 if check(options.device, options.model) else 1
            else:
                _run(options)
        except (UQError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0
