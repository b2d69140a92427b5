"""A damaged file loads or is refused."""

import pytest
import safetensors.torch
import torch

import torchdyn_uq as uq
from tests.helpers import ROOT, autoregression, run_python
from torchdyn_uq.io import models

Y = autoregression(60)


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["format_1", "format_2", "more_of_format_2", "format_3", "format_4"])
def test_a_damaged_file_loads_or_is_refused(folder):
    paths = sorted(map(str, (ROOT / "tests/data" / folder).glob("*.safetensors")))
    outcomes = [line.split(maxsplit=2) for line in run_python("-m", "tests.damage", "0", "20", *paths).splitlines()]
    assert len(outcomes) == 20 * len(paths)
    assert [each for each in outcomes if each[2] not in ("loaded", "refused")] == []


def test_one_wrong_bit_is_found(tmp_path):
    uq.DMD().fit(Y).save(tmp_path / "model")
    raw = bytearray((tmp_path / "model").read_bytes())
    raw[-20] ^= 1
    (tmp_path / "model").write_bytes(raw)
    with pytest.raises(uq.InputError, match="checksum"):
        uq.load(tmp_path / "model")


def test_a_small_file_cannot_ask_for_much(tmp_path):
    description = '{"number": 0, "tag": "mlp", "settings": {"inputs": 3, "outputs": 3, "hidden": [60000, 60000]}}'
    safetensors.torch.save_file(
        {"0": torch.zeros(1)}, tmp_path / "model", {"torchdyn_uq": "0", "format_version": "2", "model": description}
    )
    with pytest.raises(uq.InputError, match="more than the file holds"):
        uq.load(tmp_path / "model")


def test_a_description_may_be_too_long_for_the_header(tmp_path, monkeypatch):
    monkeypatch.setattr(models, "LONGEST_HEADER", 100)
    model = uq.DMD().fit(Y)
    model.save(tmp_path / "model")
    with safetensors.safe_open(tmp_path / "model", "pt") as file:
        assert "model" not in file.metadata()
    assert torch.equal(uq.load(tmp_path / "model").forecast(3).mean, model.forecast(3).mean)
