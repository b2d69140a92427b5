"""What the releases wrote: every tag has a file, and their checkpoints resume."""

import pkgutil
import re
from importlib import import_module

import numpy as np
import pytest
import safetensors

import torchdyn_uq as uq
from tests.helpers import FILES
from tests.make_fixtures import deep_kernel_module, flat_parameters, trainer
from torchdyn_uq.io.models import pack
from torchdyn_uq.support.saveable import TAGGED

#: The tags that no release has written yet. Before a release, give each a fixture and empty this.
NEW_TAGS = set()


def tags_in(path):
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()
    # Format 1 has class names, so its tags are those of what it is read as.
    description = pack(uq.load(path))["description"] if header["format_version"] == "1" else header["model"]
    return set(re.findall(r'"tag": "(\w+)"', description))


def test_every_tag_has_a_released_fixture_or_is_listed_as_new():
    for module in pkgutil.walk_packages(uq.__path__, "torchdyn_uq."):
        import_module(module.name)
    ours = {tag for tag, kind in TAGGED.items() if kind.__module__.startswith("torchdyn_uq.")}
    released = set().union(*map(tags_in, FILES.glob("*/*.safetensors")))
    assert ours - released == NEW_TAGS


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_a_released_checkpoint_resumes(version):
    path = FILES / f"more_of_format_{version}/deep_kernel.ckpt"
    trainer(6).fit(module := deep_kernel_module(), ckpt_path=path, weights_only=True)
    # The features are centred, so their last bias has no effect. Its gradient is rounding, which Adam magnifies.
    inert = module.gp.feature_map.layers[-1].bias
    matters = np.concatenate([np.full(each.numel(), each is not inert) for each in module.parameters()])
    np.testing.assert_allclose(flat_parameters(module)[matters], np.load(path.with_suffix(".npy"))[matters], atol=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_a_clean_flow_keeps_the_spread_that_it_was_saved_with(version, tmp_path):
    path = FILES / f"clean_flows/format_{version}.safetensors"
    uq.load(path).save(tmp_path / "again")
    for model in (uq.load(path), uq.load(tmp_path / "again")):
        np.testing.assert_allclose(model.forecast(8, num_samples=4000).std, np.load(path.with_suffix(".npy")), rtol=0.1)
