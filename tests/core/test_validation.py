from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pytest

from nerfkiln.core.validation import numbers, structure


@dataclass
class Rig:
    views: int
    kind: Literal["sphere", "ring"] = "sphere"
    size: tuple[int, int] = (8, 8)


@dataclass
class Settings:
    rigs: list[Rig] = field(default_factory=list)
    seconds: float | None = None
    names: tuple[str, ...] = ()
    weights: dict[str, float] = field(default_factory=dict)
    matrix: np.ndarray | None = None
    quiet: bool = False


def test_json_s_types_become_python_s():
    table = {"rigs": [{"views": 3, "size": [4, 5]}], "seconds": 2, "names": ["a"], "matrix": [[1, 2]], "other": 0}
    settings = structure(Settings, table)
    assert (settings.rigs, settings.names) == ([Rig(3, "sphere", (4, 5))], ("a",))
    assert repr(settings.seconds) == "2.0"
    assert (settings.matrix.dtype, settings.matrix.tolist()) == (np.float64, [[1, 2]])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([], "it is [], but should be a table"),
        ({"rigs": [{"views": "ten"}]}, "rigs.views is 'ten', but should be a whole number"),
        ({"rigs": [{"views": True}]}, "rigs.views is True, but should be a whole number"),
        ({"rigs": [{}]}, "rigs.views is missing"),
        ({"rigs": [3]}, "rigs is [3], but should be a list, each a table"),
        ({"rigs": [{"views": 1, "kind": "cone"}]}, "rigs.kind is 'cone', but should be one of 'sphere', 'ring'"),
        ({"rigs": [{"views": 1, "size": [1]}]}, "rigs.size is [1], but should be a list of 2, each a whole number"),
        ({"seconds": float("nan")}, "seconds is nan, but should be a finite number"),
        ({"names": "abc"}, "names is 'abc', but should be a list, each text"),
        ({"names": 5}, "names is 5, but should be a list, each text"),
        ({"weights": [1]}, "weights is [1], but should be a table"),
        ({"matrix": [[1], []]}, "matrix is [[1], []], but should be finite numbers, in rows of equal length"),
        ({"quiet": 1}, "quiet is 1, but should be true or false"),
        ({"colour": 1}, "there is no field called colour"),
    ],
)
def test_a_misfit_is_named_with_its_value_and_what_is_wanted(table, message):
    with pytest.raises(ValueError) as error:
        structure(Settings, table, strict=True)
    assert str(error.value) == message


@pytest.mark.parametrize("value", [10**400, "a\n" * 5000, [[0] * 99] * 99], ids=["number", "text", "lists"])
def test_a_message_is_one_short_line_whatever_the_value(value):
    with pytest.raises(ValueError, match=r"\Aseconds is .{1,120}, but should be a finite number\Z"):
        structure(Settings, {"seconds": value})


@pytest.mark.parametrize(
    ("value", "found"),
    [
        ([0, 2], "holds 2"),
        ([0, np.nan], "holds nan"),
        ([0], "has the shape (1,)"),
        (["0", "1"], "is ['0', '1']"),
        ([0, [1]], "has rows of unequal length"),
    ],
)
def test_numbers_out_of_shape_or_range(value, found):
    with pytest.raises(ValueError) as error:
        numbers(value, (2,), 0, 1, "tint")
    assert str(error.value) == f"its tint {found}, but should be 2 numbers from 0 to 1"
