from html.parser import HTMLParser

import pandas as pd

import torchdyn_uq as uq
from tests.helpers import autoregression


def test_the_report_is_self_contained_and_keeps_names_as_text(tmp_path):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes).get("src", "data:")[:5]))

    name, tags = '<b>"$x^$</b>', []
    y = pd.DataFrame(autoregression(80), columns=[name, "b", "c"])
    uq.backtest({name: uq.Pool({name: uq.DMD()})}, y, 5, origins=3).to_html(tmp_path / "a.html")
    Page().feed(text := (tmp_path / "a.html").read_text("utf-8"))
    assert {source for _, source in tags} == {"data:"}
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    assert tags.count(("img", "data:")) == 5
    assert "Leaderboard of &lt;b&gt;" in text
