"""Model files: safetensors, with a JSON header under the key "nerfkiln". docs/training.md has the layout."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from nerfkiln.core.atomic import replacing
from nerfkiln.core.errors import KilnError
from nerfkiln.model.header import FORMAT_VERSION, KNOWN_FEATURES, Header
from nerfkiln.rendering.volume import Volume

_KEY = "nerfkiln"
_TRAINING = "training."


@dataclass(frozen=True)
class TrainingState:
    """The optional part of a file, which only resuming needs."""

    fields: dict[str, Any]
    arrays: dict[str, np.ndarray]


@dataclass(frozen=True)
class ModelFile:
    header: Header
    step: float
    arrays: dict[str, np.ndarray]
    training: TrainingState | None


def write_model_file(path: Path, header: Header, volume: Volume, training: TrainingState | None = None) -> None:
    arrays = {f"field.{name}": tensor.cpu().numpy() for name, tensor in volume.field.state_dict().items()}
    arrays |= {"occupied": np.packbits(volume.occupied.cpu().numpy()), "viewpoints": header.viewpoints}
    if header.encoding.view_table is not None:
        arrays["view_table"] = header.encoding.view_table.astype(np.float32)
    if header.tracer:
        arrays |= {"optics": header.tracer.optics.corners, "probe": header.tracer.probe}
    fields = header.to_json(volume.step)
    if training is not None:
        fields["training"] = training.fields
        arrays |= {_TRAINING + name: array for name, array in training.arrays.items()}
    content = safetensors.numpy.save(
        {k: np.asarray(v, order="C") for k, v in arrays.items()}, {_KEY: json.dumps(fields)}
    )
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def read_model_file(path: Path, with_training: bool = False) -> ModelFile:
    if not path.is_file():
        raise KilnError(f"There is no model at {path}. Check the path, or train one first.")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            fields = _fields(path, file.metadata())
            names = [name for name in file.keys() if with_training or not name.startswith(_TRAINING)]  # noqa: SIM118
            arrays = {name: file.get_tensor(name) for name in names}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds values that are not finite")
        header, step = Header.from_json(fields, arrays)
        training = None
        if with_training and "training" in fields:
            state = {name.removeprefix(_TRAINING): arrays[name] for name in names if name.startswith(_TRAINING)}
            training = TrainingState(dict(fields["training"]), state)
        return ModelFile(header, step, arrays, training)
    except OSError as error:
        raise KilnError(f"Cannot read {path}: {error.strerror or error}. Check its permissions.") from error
    except safetensors.SafetensorError as error:
        raise (damaged(path, "it is cut short") if _starts_like_ours(path) else _foreign(path)) from error
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise damaged(path, error) from error


def damaged(path: Path, cause: object) -> KilnError:
    reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).splitlines()[0][:200]
    return KilnError(f"The model {path} is damaged: {reason}. Copy it again from its source, or train it again.")


def _foreign(path: Path) -> KilnError:
    return KilnError(f"{path} is not a NeRF Kiln model. Choose a file that NeRF Kiln trained.")


def _fields(path: Path, metadata: dict[str, str] | None) -> dict[str, Any]:
    if not metadata or _KEY not in metadata:
        raise _foreign(path)
    fields: dict[str, Any] = json.loads(metadata[_KEY])
    if fields["version"] > FORMAT_VERSION:
        raise KilnError(f"The model {path} is from a newer NeRF Kiln (format {fields['version']}). Update NeRF Kiln.")
    if fields["version"] != FORMAT_VERSION or not isinstance(fields["method"], str):
        raise ValueError("its version or method is not one that was ever written")
    for feature in fields["features"]:
        if feature not in KNOWN_FEATURES:
            raise KilnError(f"The model {path} uses {feature!r:.60}, which this version lacks. Update NeRF Kiln.")
    return fields


def check_replaceable(path: Path) -> None:
    """Training may replace a model, but never some other file that the output names by mistake."""
    if path.is_file() and path.stat().st_size and not _starts_like_ours(path):
        raise KilnError(f"{path} exists and is not a NeRF Kiln model. Choose another output, or remove the file.")


def _starts_like_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return f'"{_KEY}"'.encode() in file.read(64)[8:]
    except OSError:
        return False
