import io
import os
import struct
import threading
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nerfkiln.core.errors import GarbledError
from nerfkiln.protocol import exports, messages
from nerfkiln.protocol.instances import PreviewFrame
from nerfkiln.protocol.wire import KINDS, LARGEST_PAYLOAD, MAGIC, Envelope, Outbox, read_envelopes
from tests.protocol.samples import BALL, CAMERA, FRAME, INSTANCE, MODEL, PREVIEW, SAMPLES

json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)
quick = settings(max_examples=300, deadline=None, derandomize=True)


def read(data, noise=None):
    envelopes = read_envelopes(io.BytesIO(data), (noise if noise is not None else []).append)
    return [envelope.open() for envelope in envelopes]


def encoded(content):
    return Envelope.of(content, 1).encode()


def framed(header, payload=b""):
    return MAGIC + struct.pack("<III", len(header), len(payload), zlib.crc32(header + payload)) + header + payload


def places(value):
    """Every container in a JSON value, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def test_the_greeting_keeps_its_bytes_so_that_any_two_versions_can_tell_each_other_apart():
    (hello,) = read(framed(b'{"kind": "hello", "version": "9.9"}'))
    assert hello.version == "9.9"
    assert MAGIC == b"\x89NKL"


def test_every_kind_of_message_crosses_unchanged():
    bases = {"reply", "request", "instancerequest", "folderrequest", "exportrequest", "shapeexport"}
    bases |= {"animationexport", "exportsequence"}
    assert {Envelope.of(sample).kind for sample in SAMPLES} == KINDS.keys() - bases
    for sample in SAMPLES:
        (received,) = read(encoded(sample))
        assert repr(received) == repr(sample)
    np.testing.assert_array_equal(FRAME.unpacked().pictures, np.full((1, 2, 3, 4), 0.5))


def test_light_beyond_half_floats_stays_finite():
    bright = PreviewFrame(0, True, CAMERA, np.eye(4), np.full((1, 2, 3, 4), 1e9), np.ones((2, 3)))
    assert np.isfinite(bright.packed().unpacked().pictures).all()


def test_noise_between_messages_is_passed_on():
    noise = []
    received = read(b"Welcome!\n" + encoded(PREVIEW) + b"\x89NK oops" + encoded(FRAME), noise)
    assert list(map(type, received)) == [type(PREVIEW), type(FRAME)]
    assert noise[0] == "Welcome!\n"
    assert noise[1].endswith("oops")


def test_a_stream_cut_anywhere_just_ends():
    whole = encoded(FRAME)
    assert all(read(whole[:cut]) == [] for cut in range(len(whole)))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (MAGIC + struct.pack("<III", 2, LARGEST_PAYLOAD + 1, 0), "too large"),
        (MAGIC + struct.pack("<III", 2**32 - 1, 0, 0), "too large"),
        (encoded(FRAME)[:-1] + b"\xff", "checksum"),
        (framed(b"[" * 100_000), "not JSON"),
        (framed(b'{"kind": ["hello"]}'), "no known kind"),
        (framed(b'{"kind": "cancel", "id": true}'), "no whole number"),
        (framed(b'{"kind": "alive", "stalled": NaN}'), "stalled"),
        (b"y\n" * 600_000, "sends no messages"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused(data, reason):
    with pytest.raises(GarbledError, match=reason):
        read(data)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (replace(FRAME, camera=CAMERA.resized(16384, 16384)), "size that it declares"),
        (replace(FRAME, camera=CAMERA.resized(16385, 1)), "width in pixels is 16,385, but the limits are 1 and 16,384"),
        (replace(FRAME, camera=replace(CAMERA, fx=0.0)), "focal length"),
        (replace(FRAME, camera=replace(CAMERA, projection="pinhole")), "projection"),
        (replace(FRAME, matrix=np.diag([1, 1, 0, 1])), "no inverse"),
        (replace(PREVIEW, display="x-ray"), "display"),
        (replace(PREVIEW, instance=replace(INSTANCE, far=1e13)), "clipping"),
        (replace(PREVIEW, instance=replace(INSTANCE, regions=[BALL] * 257)), "regions is 257, but the limits"),
        (replace(PREVIEW, instance=replace(INSTANCE, regions=[replace(BALL, shape="cone")])), "shape"),
        (exports.ExportVolume("out", replace(MODEL, time=2), 64, None), "time"),
        (messages.StoreContents("/store", {"exports/../../elsewhere": 1}), "outside the store"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_value_out_of_range_is_refused(content, reason):
    with pytest.raises(GarbledError, match=reason):
        read(encoded(content))


@quick
@given(st.sampled_from([PREVIEW, FRAME]), st.integers(0, 10_000), json_values)
def test_any_value_in_any_place_is_read_or_refused(content, index, value):
    envelope = Envelope.of(content)
    container, key = (spots := list(places(envelope.fields)))[index % len(spots)]
    container[key] = value
    try:
        (received,) = read(envelope.encode())
        camera = getattr(received, "instance", received).camera
    except GarbledError:
        return
    assert np.isfinite(np.linalg.inv(camera.pose)).all()
    assert camera.width > 0 < camera.fx


def test_a_reader_that_falls_behind_gets_only_the_newest_news_and_never_holds_up_the_sender():
    incoming, outgoing = os.pipe()
    outbox = Outbox(os.fdopen(outgoing, "wb"))
    for step in range(1000):
        outbox.send(replace(FRAME, serial=step, payload=bytes(1 << 20)), 1)  # more than a pipe holds
    outbox.send(messages.Done(), 1)
    threading.Thread(target=outbox.close).start()
    with os.fdopen(incoming, "rb") as stream:
        *news, last = read_envelopes(stream, print)
    assert len(news) <= 2
    assert (news[-1].fields["serial"], last.kind) == (999, "done")
