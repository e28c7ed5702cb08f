"""Model files: safetensors, with a JSON header under the key "nerfkiln". docs/training.md has the layout.

The header's keys and tensors are the same for every method. A representation's state lies beside them under its own
names, and the state of training, which only resuming needs, under "training".
"""

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch

from nerfkiln.blocks.place import PART
from nerfkiln.core.colour import REC709, Encoding, WorkingSpace
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import replacing
from nerfkiln.core.geometry import normalised
from nerfkiln.core.methods import METHODS
from nerfkiln.core.reading import AS_WRITTEN, Reading
from nerfkiln.core.validation import numbers, structure
from nerfkiln.interface import Header, State
from nerfkiln.model import packing
from nerfkiln.scene.space import Space

FORMAT_VERSION = 1
_PARTS = ("optics", "shading", "motion", "blocks", "gloss", "solids", "slabs")  # features that are keys of a state
KNOWN_FEATURES = ("contraction", "linear", "view_table", *_PARTS, "packed", "working_space")
_KEY = "nerfkiln"
_TRAINING = "training."


@dataclass(frozen=True)
class ModelFile:
    path: Path
    header: Header
    features: list[str]
    state: State  # of the representation
    training: State | None


def write_model_file(
    path: Path, header: Header, state: State, training: State | None = None, packed: bool = False
) -> None:
    """If `packed`, the states may hold tensors that `packing` has rounded, and the large ones are deflated."""
    content = model_bytes(header, state, training, packed)
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def model_bytes(header: Header, state: State, training: State | None = None, packed: bool = False) -> bytes:
    space, encoding = header.space, header.encoding
    parts = (name in state.fields for name in _PARTS)
    used = (
        space.unbounded,
        encoding.linear,
        encoding.view_table is not None,
        *parts,
        packed,
        encoding.working_space != REC709,
    )
    fields = {
        "version": FORMAT_VERSION,
        "features": [name for name, is_used in zip(KNOWN_FEATURES, used, strict=True) if is_used],
        "method": header.method,
        "centre": space.centre.tolist(),
        "side": space.side,
        "working_space": encoding.working_space.to_json(),
        "view_table_space": encoding.table_space.to_json(),
        "exposure": encoding.exposure,
        "image_size": list(header.image_size),
        "pixel_size": header.pixel_size,
        "dataset": header.dataset,
        "reading": asdict(header.reading),
        "up": None if header.up is None else header.up.tolist(),
        **state.fields,
    }
    tensors = dict(state.tensors)
    if training is not None:
        fields["training"] = training.fields
        tensors |= {_TRAINING + name: tensor for name, tensor in training.tensors.items()}
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    arrays["viewpoints"] = header.viewpoints
    if encoding.view_table is not None:
        arrays["view_table"] = encoding.view_table.astype(np.float32)
    if packed:
        arrays, fields["deflated"] = packing.deflated(arrays)
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    return safetensors.numpy.save(contiguous, {_KEY: json.dumps(fields)})


def read_model_file(path: Path, with_training: bool = False) -> ModelFile:
    """The header is checked here. The states are checked by whoever loads them, within `blaming`.

    The parts of a place are left in the file: see `parts`.
    """
    if not path.is_file():
        raise KilnError(f"There is no model at {path}. Check the path, or train one first.")
    try:
        with blaming(path), safetensors.safe_open(path, "numpy") as file:
            fields = _fields(path, file.metadata())
            names = [name for name in file.keys() if with_training or not name.startswith(_TRAINING)]  # noqa: SIM118
            arrays = {name: file.get_tensor(name) for name in names if not name.startswith(PART)}
            if "packed" in fields["features"]:
                arrays = packing.restored(packing.inflated(arrays, fields["deflated"]))
            if not all(np.isfinite(array).all() for array in arrays.values()):
                raise ValueError("it holds values that are not finite")
            tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
            of_training = {
                name.removeprefix(_TRAINING): tensors.pop(name) for name in arrays if name.startswith(_TRAINING)
            }
            training = State(dict(fields["training"]), of_training) if with_training and "training" in fields else None
            return ModelFile(path, _header(fields, arrays), fields["features"], State(fields, tensors), training)
    except OSError as error:
        raise KilnError(f"Cannot read {path}: {error.strerror or error}. Check its permissions.") from error
    except safetensors.SafetensorError as error:
        raise (_damaged(path, "it is cut short") if _starts_like_ours(path) else _foreign(path)) from error


def is_in_blocks(path: Path) -> bool:
    """By its header alone. What is no model is left for `read_model_file` to refuse."""
    with contextlib.suppress(OSError, KilnError, safetensors.SafetensorError), blaming(path):
        if path.is_file():
            with safetensors.safe_open(path, "numpy") as file:
                return "blocks" in _fields(path, file.metadata())["features"]
    return False


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Whatever does not fit within this block is the fault of the file."""
    try:
        yield
    except KeyError as error:
        raise _damaged(path, f"it lacks {error}") from error
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise _damaged(path, str(error)) from error


def check_replaceable(path: Path) -> None:
    """Training may replace a model, but never some other file that the output names by mistake."""
    if path.is_file() and path.stat().st_size and not _starts_like_ours(path):
        raise KilnError(f"{path} exists and is not a NeRF Kiln model. Choose another output, or remove the file.")


def _fields(path: Path, metadata: dict[str, str] | None) -> dict[str, Any]:
    if not metadata or _KEY not in metadata:
        raise _foreign(path)
    fields: dict[str, Any] = json.loads(metadata[_KEY])
    if fields["version"] > FORMAT_VERSION:
        raise KilnError(f"The model {path} is from a newer NeRF Kiln (format {fields['version']}). Update NeRF Kiln.")
    if fields["version"] != FORMAT_VERSION or not isinstance(fields["method"], str):
        raise ValueError("its version or method is not one that was ever written")
    if fields["method"] not in METHODS:
        raise KilnError(f"The model {path} uses the method {fields['method']!r:.60}. Update NeRF Kiln to open it.")
    for feature in fields["features"]:
        if feature not in KNOWN_FEATURES:
            raise KilnError(f"The model {path} uses {feature!r:.60}, which this version lacks. Update NeRF Kiln.")
    return fields


def _header(fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> Header:
    def checked(key: str, shape: tuple[int, ...], lowest: float, highest: float) -> np.ndarray:
        return numbers(fields[key], shape, lowest, highest, key.replace("_", " "))

    features, viewpoints = fields["features"], arrays["viewpoints"]
    if viewpoints.ndim != 2 or viewpoints.shape[1] != 3 or not len(viewpoints):
        raise ValueError("its viewpoints are not points")
    table = arrays["view_table"] if "view_table" in features else None
    if table is not None and (table.shape != (len(table),) * 3 + (3,) or len(table) < 2):
        raise ValueError("its view table is not a cube of colours")
    spaces = [WorkingSpace.from_json(fields.get(key)) for key in ("working_space", "view_table_space")]
    width, height = map(int, checked("image_size", (2,), 1, 1 << 16))
    return Header(
        fields["method"],
        Space(checked("centre", (3,), -1e15, 1e15), float(checked("side", (), 1e-15, 1e15)), "contraction" in features),
        Encoding("linear" in features, float(checked("exposure", (), -64, 64)), table, *spaces),
        (width, height),
        viewpoints,
        float(checked("pixel_size", (), 1e-20, 1e15)),
        str(fields.get("dataset", "")),
        structure(Reading, fields["reading"]) if "reading" in fields else AS_WRITTEN,
        None if fields.get("up") is None else normalised(checked("up", (3,), -1, 1)),
    )


def _damaged(path: Path, cause: str) -> KilnError:
    reason = cause.partition("\n")[0][:200]
    return KilnError(f"The model {path} is damaged: {reason}. Copy it again from its source, or train it again.")


def _foreign(path: Path) -> KilnError:
    return KilnError(f"{path} is not a NeRF Kiln model. Choose a file that NeRF Kiln trained.")


def _starts_like_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return f'"{_KEY}"'.encode() in file.read(64)[8:]
    except OSError:
        return False
