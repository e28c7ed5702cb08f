import io
import json
import os
import struct
import threading
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.regions import Region
from nerfkiln.protocol.layers import NerfInstance, PreviewFrame
from nerfkiln.protocol.messages import LARGEST_PAYLOAD, MAGIC, GarbledError, Message, read_messages
from nerfkiln.protocol.outbox import Outbox

CAMERA = Camera(look_at(np.array([1.0, -3, 2]), np.zeros(3)), 3, 2, 4.0, 4.0, 1.5, 1.0)
LAYER = NerfInstance(
    "a b/é.nerf", CAMERA, np.diag([1.0, -2, 3, 1]), [Region("sphere", True, np.eye(4))], 0.1, 100.0, 0.5
)
VIEW = Message("view", {"id": 1, "serial": 2, "display": "colour", "dataset": "", "pixels": 6, **LAYER.to_fields()})
FRAME = PreviewFrame(2, True, CAMERA, np.eye(4), np.full((1, 2, 3, 4), 0.5, np.float32), np.ones((2, 3))).to_message(1)

json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)
quick = settings(max_examples=300, deadline=None, derandomize=True)


def read(data, noise=None):
    return list(read_messages(io.BytesIO(data), (noise if noise is not None else []).append))


def framed(header, payload=b""):
    return MAGIC + struct.pack("<III", len(header), len(payload), zlib.crc32(header + payload)) + header + payload


def places(value):
    """Every container in a JSON value, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def test_the_greeting_keeps_its_bytes_so_that_any_two_versions_can_tell_each_other_apart():
    assert read(framed(b'{"kind": "hello", "version": "9.9"}')) == [Message("hello", {"version": "9.9"})]
    assert MAGIC == b"\x89NKL"


def test_a_layer_and_a_frame_cross_unchanged():
    view, frame = read(VIEW.encode() + FRAME.encode())
    assert NerfInstance.from_message(view).to_fields() == LAYER.to_fields()
    np.testing.assert_array_equal(PreviewFrame.from_message(frame).pictures, np.full((1, 2, 3, 4), 0.5))


def test_light_beyond_half_floats_stays_finite():
    bright = PreviewFrame(0, True, CAMERA, np.eye(4), np.full((1, 2, 3, 4), 1e9), np.ones((2, 3)))
    assert np.isfinite(PreviewFrame.from_message(bright.to_message(1)).pictures).all()


def test_noise_between_messages_is_passed_on():
    noise = []
    messages = read(b"Welcome!\n" + VIEW.encode() + b"\x89NK oops" + FRAME.encode(), noise)
    assert [message.kind for message in messages] == ["view", "frame"]
    assert noise[0] == "Welcome!\n"
    assert noise[1].endswith("oops")


def test_a_stream_cut_anywhere_just_ends():
    whole = FRAME.encode()
    assert all(read(whole[:cut]) == [] for cut in range(len(whole)))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (MAGIC + struct.pack("<III", 2, LARGEST_PAYLOAD + 1, 0), "too large"),
        (MAGIC + struct.pack("<III", 2**32 - 1, 0, 0), "too large"),
        (FRAME.encode()[:-1] + b"\xff", "checksum"),
        (framed(b"[" * 100_000), "not JSON"),
        (framed(b'{"kind": ["hello"]}'), "no known kind"),
        (framed(b'{"kind": "cancel", "id": true}'), "is no int"),
        (framed(b'{"kind": "alive", "stalled": NaN}'), "is no float"),
        (b"y\n" * 600_000, "sends no messages"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused(data, reason):
    with pytest.raises(GarbledError, match=reason):
        read(data)


def test_a_frame_must_have_the_size_that_it_declares():
    larger = {**FRAME.fields, "camera": CAMERA.resized(16384, 16384).to_json()}
    with pytest.raises(GarbledError, match="size"):
        PreviewFrame.from_message(Message("frame", larger, FRAME.payload))


@quick
@given(st.sampled_from([(VIEW, NerfInstance), (FRAME, PreviewFrame)]), st.integers(0, 10_000), json_values)
def test_any_value_in_any_place_is_read_or_refused(case, index, value):
    message, kind = case
    fields = json.loads(json.dumps(message.fields))
    container, key = (spots := list(places(fields)))[index % len(spots)]
    container[key] = value
    try:
        (received,) = read(Message(message.kind, fields, message.payload).encode())
        camera = kind.from_message(received).camera
    except GarbledError:
        return
    assert np.isfinite(np.linalg.inv(camera.pose)).all()
    assert camera.width > 0 < camera.fx


def test_a_reader_that_falls_behind_gets_only_the_newest_news_and_never_holds_up_the_sender():
    incoming, outgoing = os.pipe()
    outbox = Outbox(os.fdopen(outgoing, "wb"))
    for step in range(1000):
        fields = {"id": 1, "text": "", "fraction": step / 999, "details": {}}
        outbox.send(Message("progress", fields, bytes(1 << 20)))  # more than a pipe holds
    outbox.send(Message("done", {"id": 1, "result": {}}))
    threading.Thread(target=outbox.close).start()
    with os.fdopen(incoming, "rb") as stream:
        *news, last = read_messages(stream, print)
    assert len(news) <= 2
    assert (news[-1]["fraction"], last.kind) == (1, "done")
