"""Spoilt messages of the link: as a damaged stream, and as wrong values under a right checksum."""

import io
import json
import struct
import zlib

import numpy as np

from nerfkiln.protocol.instances import PackedFrame
from nerfkiln.protocol.messages import InstanceRequest
from nerfkiln.protocol.wire import KINDS, MAGIC, Envelope, read_envelopes
from tests.fuzzing.spoiling import is_accepted, spoil_data, spoil_document
from tests.protocol.samples import FRAME, PREVIEW, SAMPLES

KEYS = sorted({name for sample in SAMPLES for name in Envelope.of(sample).fields})
WORDS = [*KINDS, "fisheye", "orthographic", "equirectangular", "box"]


def cases(folder):
    return {"streams": _try_stream, "headers": _try_header}


def _try_stream(chance):
    stream = b"".join(_good_envelope(chance).encode() for _ in range(chance.randint(1, 3)))
    return is_accepted(_check, spoil_data(stream, chance))


def _try_header(chance):
    envelope = _good_envelope(chance)
    fields = {"kind": envelope.kind, "id": envelope.id, **envelope.fields}
    if chance.random() < 0.7:
        header = json.dumps(spoil_document(fields, chance, KEYS, WORDS)).encode()
    else:
        header = spoil_data(json.dumps(fields).encode(), chance)
    payload = spoil_data(envelope.payload, chance) if chance.random() < 0.1 else envelope.payload
    sizes = struct.pack("<III", len(header), len(payload), zlib.crc32(header + payload))
    return is_accepted(_check, MAGIC + sizes + header + payload)


def _good_envelope(chance):
    return Envelope.of(chance.choice([PREVIEW, FRAME, chance.choice(SAMPLES)]), 1)


def _check(stream):
    for envelope in read_envelopes(io.BytesIO(stream), lambda noise: None):
        content = envelope.open()
        if isinstance(content, PackedFrame):
            seen = content.unpacked()
            assert seen.pictures.shape[1:3] == seen.depth.shape == (seen.camera.height, seen.camera.width)
        elif isinstance(content, InstanceRequest):
            seen = content.instance
        else:
            continue
        assert np.isfinite([np.linalg.inv(seen.camera.pose), np.linalg.inv(seen.matrix)]).all()
        assert min(seen.camera.fx, seen.camera.fy, seen.camera.width, seen.camera.height) > 0
