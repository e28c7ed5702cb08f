"""Spoilt messages of the link: as a damaged stream, and as wrong values under a right checksum."""

import io
import json
import struct
import zlib

import numpy as np

from nerfkiln.core.cameras import Camera, Distortion, look_at
from nerfkiln.core.regions import Region
from nerfkiln.protocol.layers import NerfInstance, PreviewFrame
from nerfkiln.protocol.messages import FIELDS, MAGIC, Message, read_messages
from tests.fuzzing.spoiling import is_accepted, spoil_data, spoil_document

CAMERA = Camera(look_at(np.array([1.0, -3, 2]), np.zeros(3)), 3, 2, 4.0, 4.0, 1.5, 1.0, distortion=Distortion(0.1))
LAYER = NerfInstance("a.nerf", CAMERA, np.diag([1.0, -2, 3, 1]), [Region("sphere", True, np.eye(4))], 0.1, 100.0)
FRAME = PreviewFrame(2, True, CAMERA, np.eye(4), np.full((1, 2, 3, 4), 0.5), np.ones((2, 3))).to_message(1)
KEYS = sorted({name for fields in FIELDS.values() for name in fields})
WORDS = [*FIELDS, "fisheye", "orthographic", "equirectangular", "box"]


def cases(folder):
    return {"streams": _try_stream, "headers": _try_header}


def _try_stream(chance):
    stream = b"".join(_good_message(chance).encode() for _ in range(chance.randint(1, 3)))
    return is_accepted(_check, spoil_data(stream, chance))


def _try_header(chance):
    message = _good_message(chance)
    fields, payload = {"kind": message.kind, **message.fields}, message.payload
    if chance.random() < 0.7:
        header = json.dumps(spoil_document(fields, chance, KEYS, WORDS)).encode()
    else:
        header = spoil_data(json.dumps(fields).encode(), chance)
    payload = spoil_data(payload, chance) if chance.random() < 0.1 else payload
    sizes = struct.pack("<III", len(header), len(payload), zlib.crc32(header + payload))
    return is_accepted(_check, MAGIC + sizes + header + payload)


def _good_message(chance):
    kind = chance.choice(["view", "frame", chance.choice(list(FIELDS))])
    fields = {name: expected() for name, expected in FIELDS[kind].items()}
    return FRAME if kind == "frame" else Message(kind, fields | (LAYER.to_fields() if "regions" in fields else {}))


def _check(stream):
    for message in read_messages(io.BytesIO(stream), lambda noise: None):
        assert FIELDS[message.kind].keys() <= message.fields.keys()
        if message.kind == "frame":
            parsed = PreviewFrame.from_message(message)
            assert parsed.pictures.shape[1:3] == parsed.depth.shape == (parsed.camera.height, parsed.camera.width)
        elif "regions" in FIELDS[message.kind]:
            parsed = NerfInstance.from_message(message)
        else:
            continue
        assert np.isfinite([np.linalg.inv(parsed.camera.pose), np.linalg.inv(parsed.matrix)]).all()
        assert min(parsed.camera.fx, parsed.camera.fy, parsed.camera.width, parsed.camera.height) > 0
