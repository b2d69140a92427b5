"""A backtest as one HTML page, with its pictures inside it and no script."""

import base64
import html
import io
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from . import plots

if TYPE_CHECKING:
    from .forecasting.backtesting import Backtest

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Backtest</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; } div { overflow-x: auto; } table { border-collapse: collapse; font-size: 0.9rem; }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #ccc; text-align: right; } tbody th { text-align: left; }
</style></head><body>"""


def _text(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"


def _table(table: pd.DataFrame) -> str:
    cells = table.to_html(escape=True, border=0, na_rep="", index_names=False, float_format="{:.3g}".format)
    return f"<div>{cells}</div>"


def _picture(figure: Figure, description: str) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    pyplot.close(figure)
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{encoded}">'


def page(result: "Backtest") -> str:
    """The page's source. Every name from the data is escaped."""
    parts = [
        _text("h1", "Backtest"),
        _text("p", "Errors are in training standard deviations, on rows that no model was fitted to."),
        _text("p", "The CRPS scores the whole forecast distribution: lower is better."),
        _table(result.scores),
        _text("h2", "Error by lead"),
        _picture(plots.error_by_lead(result), "Each model's error against the number of steps ahead"),
        _text("h2", "Coverage at each level"),
        _text("p", "An honest interval covers the share of the truth that its level names."),
        _picture(plots.backtest(result), "Coverage against level, and error against claimed spread"),
        _table(result.coverage.T),
        _text("h2", "Forecasts from the last origin"),
    ]
    for name in result.scores.sort_values("crps").index.intersection(list(result.examples), sort=False):
        parts += [_text("h3", name), _picture(plots.forecast(*result.examples[name]), f"The forecast of {name}")]
    for name, board in result.leaderboards.items():
        parts += [_text("h2", f"Leaderboard of {name}"), _table(board)]
    return "\n".join([_HEAD, *parts, "</body></html>\n"])
