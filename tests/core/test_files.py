import json
import time

import numpy as np
import pytest

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import MAX_JSON_STRING, MAX_JSON_VALUES, read_array, read_json

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le"]


@pytest.mark.parametrize("layout", [{"indent": 2}, {"separators": (",", ":")}], ids=["indented", "minified"])
@pytest.mark.parametrize("name", ["plain", "café", "Übung_Größe", "Привет", "写真", "ảnh chụp"])
def test_names_survive_every_encoding_that_can_hold_them(tmp_path, name, layout):
    frames = [{"file_path": f"{name}/{index}.png", "matrix": np.eye(4, dtype=int).tolist()} for index in range(9)]
    text = json.dumps({"frames": frames}, ensure_ascii=False, **layout)
    for encoding in UNICODE + ["cp1252"] * (max(name) < "\u0100"):
        (tmp_path / "a.json").write_bytes(text.encode(encoding))
        assert read_json(tmp_path / "a.json") == {"frames": frames}, encoding


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_short_file_with_an_end_mark_keeps_its_names(tmp_path, encoding):
    (tmp_path / "a.json").write_bytes('{"name": "Größe_写真"}\x1a\0'.encode(encoding))
    assert read_json(tmp_path / "a.json") == {"name": "Größe_写真"}


def test_a_string_may_be_as_long_as_the_limit(tmp_path):
    content = {"thumbnail": "x" * MAX_JSON_STRING}
    (tmp_path / "a.json").write_text(json.dumps(content))
    assert read_json(tmp_path / "a.json") == content


def test_comments_and_trailing_commas_go_and_their_likes_in_strings_stay(tmp_path):
    (tmp_path / "a.json").write_text('// by hand [[["\n{"url": "a//b,] /* \\" */", "list": [1, /* 2 */ ], } // end')
    assert read_json(tmp_path / "a.json") == {"url": 'a//b,] /* " */', "list": [1]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(b"[" * 100_000, "nests deeper", id="deep"),
        pytest.param(b'{"a": "' + b'\\"' * 50_000, "not valid JSON", id="unclosed string"),
        pytest.param(b"{} " + b"/* " * 50_000, "not valid JSON", id="unclosed comment"),
        pytest.param(b"[" + b"0," * MAX_JSON_VALUES, "values, the limit", id="many"),
        pytest.param(b'{"a": "' + b"x" * 4_000_001 + b'",}', "characters, the limit", id="long string"),
        pytest.param(b'{"a": ' + b"9" * 50_000 + b"}", "too long", id="long number"),
        pytest.param(b"\x81\x8d\x8f" * 33, "not text", id="binary"),
    ],
)
def test_what_could_take_minutes_to_parse_is_refused_at_once(tmp_path, content, cause):
    (tmp_path / "a.json").write_bytes(content)
    start = time.process_time()
    with pytest.raises(KilnError, match=cause):
        read_json(tmp_path / "a.json")
    assert time.process_time() - start < 3


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ('{\n"w": 8,\n"h": 6,5\n}', """near line 3, in '"h": 6,5'"""),
        ('{"file_path": "ima', """near line 1, in '{"file_path": "ima'"""),
        ('{"frames": [', "at its end"),
    ],
)
def test_a_fault_is_quoted(tmp_path, text, place):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(KilnError) as error:
        read_json(tmp_path / "a.json")
    assert f"not valid JSON {place}" in str(error.value)


def test_arrays_of_either_order_and_never_a_pickle(tmp_path):
    values = np.arange(6, dtype=">f4").reshape(2, 3)
    np.save(tmp_path / "a.npy", values.T)
    assert read_array(tmp_path / "a.npy").tolist() == values.T.tolist()
    np.save(tmp_path / "a.npy", values.astype(object))
    with pytest.raises(KilnError, match="plain array"):
        read_array(tmp_path / "a.npy")
