"""What the add-on and the server say to each other, but for exports.

Each request has an id of its own. The server may send any amount of news with that id, and ends with one reply: the
type that the request names, or `Failed`. Paths are those of the machine where the server runs.
"""

from dataclasses import dataclass, field
from functools import partial
from pathlib import PureWindowsPath
from typing import Annotated, Generic, Literal, TypeVar

import numpy as np

from nerfkiln.core.colour import REC709, WorkingSpace
from nerfkiln.core.disk import Usage
from nerfkiln.core.reading import MaskChoice
from nerfkiln.core.validation import numbers
from nerfkiln.protocol.instances import NerfInstance, Shutter
from nerfkiln.protocol.wire import Message

LISTED_AT_ONCE = 2000  # files in one `StoreContents`, whose names must fit in a header
CHUNK_BYTES = 512 << 10  # of a file in one message: small enough that a preview frame never queues long behind it

Box = tuple[float, float, float, float, float, float]  # its lowest corner and its highest, in the model's world


class Reply(Message):
    """It ends a request."""


Answer = TypeVar("Answer", bound=Reply)


class Request(Message, Generic[Answer]):
    """It is ended by an `Answer`, or by `Failed`."""


# The link itself.


class Hello(Message):
    version: str


class Ping(Message):
    only_newest = True
    patience: float  # the server takes the link for lost if nothing more comes within this many seconds


class Alive(Message):
    only_newest = True
    stalled: float  # for how many seconds the server's main loop has not turned


class Cancel(Message):
    """Abandon the request with this id. No reply comes."""


class ShareDone(Message):
    only_newest = True
    fraction: float


class Notice(Message):
    """What the artist should know of the backend, whatever it is doing, such as that slower kernels are in use."""

    text: str


class Done(Reply):
    pass


class Failed(Reply):
    code: str  # of a KilnError
    text: str


class LendDevice(Request[Done]):
    """Blender wants the device and its memory for a render, or has finished with them."""

    lent: bool


# Looking at a model.


class ModelFacts(Reply):
    bounds: Annotated[np.ndarray, partial(numbers, shape=(2, 3))]  # lowest and highest corner, in the model's world
    moves: bool
    up: tuple[float, float, float] | None = None  # by which it is stood upright. None leaves it exactly in place
    blocks: list[Box] = field(default_factory=list)  # of a place
    # The rest is of a model that moves.
    frames: tuple[int, int] | None = None  # the first and the last that were captured, if that is known
    closes: bool = False  # its last frame is its first again
    has_carried: bool = False  # surfaces with true motion
    has_loose: bool = True  # anything else


class Describe(Request[ModelFacts]):
    model: str


@dataclass(frozen=True, eq=False)
class Plane:
    point: np.ndarray  # (3,)
    normal: np.ndarray  # (3,) unit


class Surveyed(Reply):
    """In the model's world."""

    backdrops: list[Plane]  # floors, tables and walls, the largest first, each facing the cameras
    subject: np.ndarray  # (n, 3) points on it
    eye: np.ndarray  # (3,) the mean place of the training cameras


class Survey(Request[Surveyed]):
    model: str


class RaySamples(Reply):
    """In the scene's world and units. All but the (3,) origin have a row for each sample, from near to far."""

    origin: np.ndarray
    points: np.ndarray
    distances: np.ndarray
    density: np.ndarray
    transmittance: np.ndarray
    weights: np.ndarray


class InstanceRequest(Request[Answer]):
    instance: Annotated[NerfInstance, NerfInstance.check]


class ProbeRay(InstanceRequest[RaySamples]):
    """The ray through the middle of the instance's picture."""


class MakeBillboard(InstanceRequest[Done]):
    colour: str  # the two EXR files to write
    relief: str
    working_space: WorkingSpace = REC709  # of the colour
    shutter: Annotated[Shutter | None, lambda shutter: shutter and shutter.check()] = None  # for motion blur
    paths: list[str] = field(default_factory=list)  # two more EXR files, written if the relief is to move meanwhile
    loose_only: bool = False  # as in an `EditedModel`


Display = Literal["colour", "depth", "normals", "wipe", "error"]
COMPARISONS = ("wipe", "error")  # the displays that need a held-out view


class Preview(InstanceRequest[Done]):
    """It replaces the last one with its id. Its news is frames, and its only reply a failure."""

    only_newest = True
    display: Display
    dataset: str
    pixels: int  # no frame has more than about this many
    serial: int = 0


# Training.


class RunState(Message):
    only_newest = True
    phase: Literal["preparing", "training", "paused", "waiting"] = "preparing"
    text: str = ""  # what it is doing, for the artist
    seconds: float = 0.0  # trained for this request
    saved_seconds: float | None = None  # how many of them the last save holds
    steps: int = 0  # in the model's whole life
    blocks: tuple[int, int] | None = None  # of a place: how many this run has finished, and how many it has
    score: tuple[float, float] | None = None  # the seconds at which it was taken, and held-out PSNR in dB
    model: ModelFacts | None = None  # once there is one to look at
    device: str = ""
    memory: int = 0  # bytes
    notes: list[str] = field(default_factory=list)  # on the device and the dataset
    failure: str = ""  # if the finished model is poor: its score, and the likely cause


class Trained(Reply):
    state: RunState


class Train(Request[Trained]):
    dataset: str
    model: str
    seconds: float
    resume: bool = False  # go on from the model's file, which keeps its own choice of those below
    method: str = "hashgrid"
    refine_poses: bool = False
    wild: bool = False
    masks: MaskChoice = "auto"
    rebake: list[Box] = field(default_factory=list)  # a resumed place trains afresh the blocks that these touch


class Steer(Message):
    """For the training with this id."""

    paused: bool
    stopped: bool


# The store of an SSH host. Names in it are relative, with forward slashes.


def is_store_name(name: str) -> bool:
    """Whether it stays inside its folder on any system, and can be a file's name there."""
    is_plain = all(part not in ("", "..") and PureWindowsPath(part).name == part for part in name.split("/"))
    # Python holds an undecodable byte of a name as a surrogate from U+DC80 to U+DCFF. No other can be written.
    is_writable = not any("\ud800" <= letter < "\udc80" or "\udcff" < letter <= "\udfff" for letter in name)
    return is_plain and is_writable and "\0" not in name


class StoreContents(Reply):
    root: str  # the store's path
    sizes: dict[str, int]  # bytes, by name

    def check(self) -> None:
        if not all(map(is_store_name, self.sizes)):
            raise ValueError("a file lies outside the store")


class ListFiles(Request[StoreContents]):
    """Those of `names` that are there; a folder stands for all that is in it."""

    names: list[str]
    skip: int = 0  # files that earlier listings gave


@dataclass(frozen=True)
class StoreEntry:
    name: str  # of a dataset, an export's model or an unfinished run
    usage: Usage


class StoreSurveyed(Reply):
    entries: list[StoreEntry]  # at most LISTED_AT_ONCE, the largest first


class SurveyStore(Request[StoreSurveyed]):
    """The host first drops the copies that are beyond its allowance."""


class Put(Request[Done]):
    name: str
    offset: int
    last: bool
    payload: bytes


class Chunk(Reply):
    payload: bytes


class Get(Request[Chunk]):
    name: str
    offset: int


class Remove(Request[Done]):
    name: str  # of a file or a folder
