"""A place's parts as they are stored. Each is a small safetensors file of its own, which the model's file holds as one
tensor of bytes, named by its SHA-256. So a part is read alone, checked as it is read, and copied without being opened.
"""

import functools
import hashlib
import json
import os
import struct
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import safetensors
import safetensors.numpy
import torch

from nerfkiln.blocks import Layout, PartCache, Place
from nerfkiln.blocks.cache import Part
from nerfkiln.blocks.place import PART
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_bytes, replacing
from nerfkiln.core.validation import numbers
from nerfkiln.datasets.optics import check_probe
from nerfkiln.interface import Header, Implementation, State
from nerfkiln.model import packing
from nerfkiln.model.files import FORMAT_VERSION, ModelFile, blaming, model_bytes
from nerfkiln.scene.space import Space
from nerfkiln.shading import WithShading, stored_shader
from nerfkiln.shading.shader import Shader
from nerfkiln.shading.surroundings import Surroundings
from nerfkiln.shading.wrapper import PREFIX

MOST_PART_BYTES = 1 << 29
_MOST_CACHED, _CACHED_SHARE = 2 << 30, 1 / 4  # bytes, and of the device's free memory
_KEY = "nerfkiln_part"
_LENGTH = struct.Struct("<Q")  # a safetensors file starts with that of its header


def part_bytes(space: Space, state: State) -> bytes:
    """`state` may hold tensors that `packing` has rounded."""
    arrays, layouts = packing.deflated({name: tensor.detach().cpu().numpy() for name, tensor in state.tensors.items()})
    place = {"centre": space.centre.tolist(), "side": space.side}
    fields = {"version": FORMAT_VERSION, **place, **state.fields, "deflated": layouts}
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    return safetensors.numpy.save(contiguous, {_KEY: json.dumps(fields)})


def part_fields(content: bytes) -> dict[str, Any]:
    """Raises ValueError or KeyError if it is no part."""
    fields: dict[str, Any] = json.loads(_entries(content)["__metadata__"][_KEY])
    if fields["version"] != FORMAT_VERSION:
        raise ValueError("a part's version is not that of the model")
    return fields


def part_state(content: bytes, unbounded: bool) -> tuple[Space, State]:
    """Raises ValueError or KeyError if it is malformed."""
    fields = part_fields(content)
    try:
        arrays = packing.restored(packing.inflated(safetensors.numpy.load(content), fields["deflated"]))
    except safetensors.SafetensorError as error:
        raise ValueError("a part is cut short") from error
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds values that are not finite")
    centre, side = (
        numbers(fields["centre"], (3,), -1e15, 1e15, "centre"),
        numbers(fields["side"], (), 1e-15, 1e15, "side"),
    )
    tensors = {name: torch.from_numpy(np.require(array, requirements="W")) for name, array in arrays.items()}
    return Space(centre, float(side), unbounded), State(fields, tensors)


class PartFiles:
    """Where the parts' bytes are: in the model's file, or loose, in files of their own, until it is next written."""

    def __init__(self, model: Path | None) -> None:
        self.model = model and model.absolute()
        self.loose: dict[str, Path] = {}
        self._lock = threading.RLock()  # a preview may read while a save replaces the file

    def add(self, path: Path) -> tuple[str, bytes]:
        """Take a loose part in. Returns its digest and its bytes."""
        content = read_bytes(path, MOST_PART_BYTES)
        self.loose[digest := hashlib.sha256(content).hexdigest()] = path
        return digest, content

    def read(self, digest: str) -> bytes:
        with self._lock:
            if digest in self.loose:
                return read_bytes(self.loose[digest], MOST_PART_BYTES)
            assert self.model
            try:
                with safetensors.safe_open(self.model, "numpy") as file:
                    content = file.get_tensor(PART + digest).tobytes()
            except (OSError, safetensors.SafetensorError) as error:
                raise KilnError(f"The model {self.model} has changed since it was opened. Open it again.") from error
        with blaming(self.model):
            if hashlib.sha256(content).hexdigest() != digest:
                raise ValueError("a block is not as it was written")
        return content

    def write_model(self, path: Path, header: Header, place: Place, training: State) -> None:
        """As `write_model_file`, with one part in memory at a time. All parts are read from `path` afterwards."""
        content = model_bytes(header, place.index(), training)
        entries = _entries(content)
        data = content[_LENGTH.size + _LENGTH.unpack_from(content)[0] :]
        sizes = _part_sizes(self.model) if set(place.layout.parts) - set(self.loose) and self.model else {}
        end, digests = len(data), place.layout.parts
        for digest in digests:
            size = self.loose[digest].stat().st_size if digest in self.loose else sizes.get(digest, 0)
            entries[PART + digest] = {"dtype": "U8", "shape": [size], "data_offsets": [end, end + size]}
            end += size
        text = json.dumps(entries, separators=(",", ":")).encode()
        text += b" " * (-len(text) % _LENGTH.size)  # which keeps the tensors aligned
        with self._lock:
            with replacing(path) as scratch, scratch.open("wb") as file:
                file.write(_LENGTH.pack(len(text)) + text + data)
                for digest in digests:
                    file.write(self.read(digest))
                file.flush()
                os.fsync(file.fileno())
            self.model = path.absolute()
            for loose in self.loose.values():
                loose.unlink(missing_ok=True)
            self.loose.clear()


class PartLoader:
    """Makes representations of a place's parts. They all reflect the same surroundings, which take long to blur."""

    def __init__(
        self,
        header: Header,
        shared: dict[str, torch.Tensor],
        files: PartFiles,
        implementation: Implementation,
        runtime: Runtime,
    ) -> None:
        self.header, self.shared, self.files = header, shared, files
        self.implementation, self.runtime = implementation, runtime
        self.surroundings = None
        if "surroundings" in shared:
            check_probe(probe := shared["surroundings"].numpy())
            self.surroundings = Surroundings(probe, runtime.device)

    def __call__(self, digest: str) -> Part:
        content = self.files.read(digest)
        with blaming(self.files.loose.get(digest) or self.files.model or Path()):
            space, state = part_state(content, self.header.space.unbounded)
            header = replace(self.header, space=space)
            state, part = State(state.fields, self.shared | state.tensors), None
            if "shape" in state.fields or "scenery" not in state.fields:
                part = self.implementation.load(header, state)
            if part and self.surroundings:
                part = WithShading(part, self._shader(state), header, self.runtime)
            if "scenery" in state.fields:
                from nerfkiln.scenery import WithScenery  # only this needs Warp

                shader = functools.partial(self._shader, is_carried=True)
                part = WithScenery.from_state(part, space, state, shader, self.runtime)
        return cast(Part, part)

    def _shader(self, state: State, prefix: str = PREFIX, is_carried: bool = False) -> Shader:
        if not (surroundings := self.surroundings):
            raise ValueError("a block has a shader, but there are no surroundings")
        return stored_shader(state, self.runtime, is_carried, lambda *_: surroundings, prefix)

    def place(self, layout: Layout) -> Place:
        cache = PartCache(self, min(_MOST_CACHED, int(self.runtime.free_bytes() * _CACHED_SHARE)))
        return Place(layout, self.shared, cache, self.files.read, self.header.space, self.runtime)


def stored_layout(file: ModelFile) -> Layout:
    """Raises ValueError or KeyError if it is malformed, or names a part that the file lacks."""
    layout, sizes = Layout.from_json(file.state.fields["blocks"]), _part_sizes(file.path)
    if file.header.method != "hashgrid":
        raise ValueError("it has blocks, which only a hash grid can")
    if not all(0 < sizes.get(digest, 0) <= MOST_PART_BYTES for digest in layout.parts):
        raise ValueError("a block is missing, or too large")
    return layout


def stored_place(file: ModelFile, implementation: Implementation, runtime: Runtime) -> Place:
    """No part is read yet."""
    shared = {name: tensor for name, tensor in file.state.tensors.items() if name in ("occupied", "surroundings")}
    return PartLoader(file.header, shared, PartFiles(file.path), implementation, runtime).place(stored_layout(file))


def _entries(content: bytes) -> dict[str, Any]:
    """The header of a safetensors file."""
    if len(content) < _LENGTH.size:
        raise ValueError("a part is cut short")
    return json.loads(content[_LENGTH.size : _LENGTH.size + _LENGTH.unpack_from(content)[0]])


def _part_sizes(model: Path) -> dict[str, int]:
    """In bytes, by digest."""
    try:
        with safetensors.safe_open(model, "numpy") as file:
            parts = {name: file.get_slice(name) for name in file.keys() if name.startswith(PART)}  # noqa: SIM118
            are_bytes = {name: each.get_shape() for name, each in parts.items() if each.get_dtype() == "U8"}
    except (OSError, safetensors.SafetensorError) as error:
        raise KilnError(f"The model {model} has changed since it was opened. Open it again.") from error
    return {name.removeprefix(PART): shape[0] for name, shape in are_bytes.items() if len(shape) == 1}
