"""Saved models: one safetensors file, whose header holds the format version and a JSON description (`io.tree`).

Tags, their constructors' arguments and the names in their saved state are the format. A new argument may be added
with a default that keeps old behaviour. Any other change needs a reader of the old format. Either way, the next release
raises `FORMAT`, so that an earlier one asks to be upgraded and does not call the file damaged.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .. import __version__
from ..support.checks import require_memory
from ..support.errors import InputError, MemoryLimitError, collecting
from ..support.files import PathName, atomic
from ..support.operators import uncompiled
from ..support.precision import in_ordinary_mode
from .format1 import Format1Reader
from .format2 import Format2Reader
from .integrity import check_sizes, checksum, try_out
from .tree import Reader, Writer

FORMAT = 4
READERS = {1: Format1Reader, 2: Format2Reader, 3: Reader, 4: Reader}
#: Safetensors allows a header of 100 MB. A longer description than this is a tensor of bytes, under this name.
LONGEST_HEADER = 10_000_000
DESCRIPTION = "description"


def save(model: Any, path: PathName, before_replacing: Callable[[Path], None] | None = None) -> None:
    """Write a model atomically, once it is seen to open again. That cannot be tried if it has the user's own code.

    Args:
        before_replacing: is given the new file, and may raise to keep the old one.
    """
    writer = Writer()
    packed = pack(model, writer)
    description = packed["description"]
    tensors = packed["tensors"]
    if not writer.has_own_code:
        _require_readable(packed, path)
    header = {"torchdyn_uq": __version__, "format_version": str(FORMAT)}
    header["checksum"] = checksum(FORMAT, description, tensors)
    if len(description) <= LONGEST_HEADER:
        header["model"] = description
    else:
        tensors[DESCRIPTION] = torch.frombuffer(bytearray(description.encode()), dtype=torch.uint8)
    with atomic(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, header))
        if before_replacing is not None:
            before_replacing(temporary)


def _require_readable(packed: dict[str, Any], path: PathName) -> None:
    """Refuse to save what `load` would not open."""
    try:
        with collecting():
            unpack(packed, {})
    except MemoryLimitError:
        return  # a model that was fitted on a large device may need a larger limit here
    except Exception as error:  # any constructor can fail, in any way
        raise InputError(
            f"The model was not saved, and {path} is as it was, because the file would not open again: {error!r}. "
            "Save the model as it was before its last change, and report this."
        ) from error


def pack(part: Any, writer: Writer | None = None) -> dict[str, Any]:
    """What `save` writes, in memory."""
    writer = writer or Writer()
    return {"format": FORMAT, "description": json.dumps(writer.write(part, "model")), "tensors": writer.tensors}


def unpack(state: dict[str, Any], parts: dict[str, Any]) -> Any:
    """The inverse of `pack`."""
    return READERS[state["format"]](state["tensors"], parts).read(json.loads(state["description"])).eval()


def is_model_file(path: PathName) -> bool:
    """Whether a file starts as safetensors files do, or is named as one."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        start = file.read(10)
    return Path(path).suffix == ".safetensors" or (start[4:] == b'\0\0\0\0{"' and any(start[:4]))


@in_ordinary_mode
def load(path: PathName, **parts: Any) -> Any:
    """Read a saved model, onto the CPU. No code from the file is run.

    Args:
        **parts: your own code, by the role it had: `kernel=`, `trend=`, `feature_map=`, `mean=`,
            `dictionary=`, `prior=`, `transition=`, `field=`, `observe=`, `likelihood=`, `initial=`, `priors=`,
            `terms=`, `encoder=`, `decoder=` or `discrepancy=`; and `model=` for a forecaster of your own class.
            Each is copied, and the copy gets the saved weights and plain attributes. Where one role has
            several classes, give a list.

    Returns:
        The forecaster, GP or POD that was saved.

    Examples:
        >>> uq.DMD().fit(uq.systems.lorenz63(100)).save("model.safetensors")
        >>> forecast = uq.load("model.safetensors").forecast(10)
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    require_memory(Path(path).stat().st_size / 4, f"Loading {path}", "Load it on a larger machine.")
    try:
        with safetensors.safe_open(str(path), "pt") as file:
            header = file.metadata() or {}
            version = _version(path, header)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        with Path(path).open("rb") as raw:
            start = raw.read(9)
        if start[8:] != b"{" and start.startswith((b"\x80", b"PK")):
            raise InputError(f"{path} is a pickle or an archive, which is never loaded. Use model.save().") from None
        raise InputError(f"{path} is truncated, damaged or not a safetensors file ({error}). Save it again.") from None
    try:
        reader = READERS[version](tensors, parts)
        model = _built(reader, header, version)
    except InputError as error:
        raise InputError(f"{path} cannot be loaded. {error}") from None
    except Exception as error:  # a damaged description can fail in any constructor, in any way
        reason = error if isinstance(error, MemoryLimitError) else repr(error)
        raise InputError(f"{path} is damaged: its description is not valid ({reason}). Save it again.") from error
    unused = sorted(parts.keys() - reader.used)
    if unused:
        raise InputError(f"The model in {path} has no {unused[0]} of your own. Drop that argument.")
    return model


def _built(reader: Reader, header: dict[str, str], version: int) -> Any:
    """The model, once its checksum is right. Formats 1 and 2 have none, so such a model is tried out."""
    tensors: dict[str, Tensor] = reader.tensors
    description = header["model"] if "model" in header else tensors.pop(DESCRIPTION).numpy().tobytes().decode()
    is_checked = version >= 3 or "checksum" in header
    if is_checked and header.get("checksum") != checksum(version, description, tensors):
        raise InputError("It is damaged: it does not match its checksum. Restore it from a copy, or save it again.")
    tree = json.loads(description)
    if is_checked:
        return reader.read(tree).eval()
    check_sizes(tree, tensors, len(description))
    with uncompiled():
        model = reader.read(tree).eval()
    if not reader.used:  # a failure could be that of the user's own code
        try_out(model)
    return model


def _version(path: PathName, header: dict[str, str]) -> int:
    if "torchdyn_uq" not in header or not header.get("format_version", "").isdecimal():
        raise InputError(f"{path} is a safetensors file, but not a torchdyn_uq model. Give one written by save().")
    version = int(header["format_version"])
    if version < 1:
        raise InputError(f"{path} is damaged: there is no format {version}. Save it again.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, which is newer than this release reads ({FORMAT}). Upgrade torchdyn_uq."
        )
    return version
