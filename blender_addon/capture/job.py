"""What a capture worker is asked to do, and what it answers. Nothing here imports Blender."""

from dataclasses import dataclass, field
from typing import Any

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.codec import MAX_FRAMES, MAX_PIXELS

from .options import CALIBRATED_RIGS, LISTED_RIGS, CaptureOptions


@dataclass(frozen=True)
class DevicePreferences:
    """What Blender's preferences say of rendering devices."""

    kind: str = "NONE"  # of Cycles' GPUs
    used: dict[str, bool] = field(default_factory=dict)  # by each device's ID
    tuning: dict[str, Any] = field(default_factory=dict)  # Cycles' further preferences, by name
    flags: tuple[str, ...] = ()  # for Blender's command line, which alone chooses how EEVEE and Workbench draw


@dataclass(frozen=True)
class Addon:
    module: str
    folder: str  # that holds the module
    preferences: dict[str, Any]


@dataclass(frozen=True)
class Hook:
    """A function by which an add-on or a script takes part in a render."""

    place: str  # a list of bpy.app.handlers, or "driver_namespace"
    module: str
    name: str


@dataclass(frozen=True)
class AddonSetup:
    """What the artist's Blender has of those, and a Blender at factory settings lacks."""

    addons: tuple[Addon, ...] = ()
    hooks: tuple[Hook, ...] = ()
    import_paths: tuple[str, ...] = ()


@dataclass(frozen=True)
class CaptureJob:
    folder: str  # the dataset's
    options: CaptureOptions = field(default_factory=CaptureOptions)
    shard: tuple[int, int] = (1, 1)  # i of n, counted from 1
    dry_run: bool = False  # analyse the scene and estimate the cost, but write nothing
    to_train: bool = True  # refuse a dataset that is too large for our own readers, and not only warn of it
    selection: tuple[str, ...] = ()  # the names that an automatic subject prefers
    warn_of_missing_textures: bool = True  # a batch makes a closer check of its own
    devices: DevicePreferences = field(default_factory=DevicePreferences)  # the artist's
    earlier: str = ""  # a dataset of the same place, whose views are kept unless they show an edit

    blend: str = ""  # the file to open
    scene: str = ""  # by default the file's active scene and view layer
    view_layer: str = ""
    engine: str = ""  # the scene's, which a Blender without the artist's add-ons may not know
    run_scripts: bool = False
    addons: AddonSetup = field(default_factory=AddonSetup)
    edited_images: dict[str, str] = field(default_factory=dict)  # unsaved pixels, as .npy files by image name

    def __post_init__(self) -> None:
        if not 1 <= self.shard[0] <= self.shard[1]:
            raise KilnError(f"There is no shard {self.shard[0]} of {self.shard[1]}. Shards count from 1.")
        options = self.options  # Of a rig that lists its cameras, only the worker can tell.
        views = 0 if options.rig.kind in LISTED_RIGS else options.views + options.val_views + options.test_views
        self.check_size(views, 0 if options.rig.kind in CALIBRATED_RIGS else options.size[0] * options.size[1])

    def check_size(self, views: int, pixels: int) -> list[str]:
        """`pixels` are those of the largest view. Returns warnings."""
        if views <= MAX_FRAMES and pixels <= MAX_PIXELS:
            return []
        limits = f"NeRF Kiln trains on at most {MAX_FRAMES:,} views in all, each of {MAX_PIXELS // 10**6} megapixels."
        if self.to_train:
            raise KilnError(f"{limits} Capture fewer or smaller views.")
        return [f"{limits} This dataset is for other tools."]


@dataclass
class CaptureReport:
    """The state of a capture. The worker sends it as its progress after each view, and as its result."""

    stage: str = ""  # what is being done, in reports from before the first view, which hold nothing else
    title: str = ""  # a name for the subject
    objects: list[str] = field(default_factory=list)  # the scene's objects that make up the subject
    options: dict[str, Any] = field(default_factory=dict)  # as JSON, with nothing left automatic
    device: str = ""
    views: int = 0  # in this shard
    reused: int = 0
    rendered: int = 0
    outdated: int = 0  # found on disk, but of another scene or rig
    denoised: bool = False  # because trial views were noisy
    complete: bool = False  # the views of every shard are there
    seconds_left: float | None = None
    disk_bytes: int = 0  # of the whole dataset
    unseen: float | None = None  # the share of the surface that no training camera sees
    coverage: float | None = None  # of a place: the share that its views give of the pixels that its detail asks for
    detail: float = 0.0  # of a place, in scene units for each pixel
    training_pixels: int = 0
    edited: list[list[float]] | None = None  # boxes, from low to high corner, outside which `earlier` still holds
    warnings: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # that the scene reads, or lacks. Only the result has them
    commands: dict[str, str] = field(default_factory=dict)  # how to train on each export
    cameras: list[tuple[str, dict[str, Any]]] = field(default_factory=list)  # split and Camera, in a dry run
