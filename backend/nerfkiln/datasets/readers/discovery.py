"""Which datasets a path holds, in the order in which they are tried."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.colmap import list_colmap
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.listing import Listing, some
from nerfkiln.datasets.readers.llff import list_llff
from nerfkiln.datasets.readers.transforms import SPLITS, list_transforms

_SPLIT_FILE = re.compile(r"(transforms.*_)(?:train|val|test)\.json", re.IGNORECASE)
_COLMAP_FILE = re.compile(r"(cameras|images|points3d)\.(bin|txt)", re.IGNORECASE)
_COLMAP_FOLDERS = ("", "sparse", "colmap/sparse", "reconstruction", "colmap", "colmap_text", "colmap_sparse", "model")


@dataclass(frozen=True)
class Source:
    path: Path  # its main file, or the folder of a COLMAP model
    read: Callable[[], Listing]


def find_sources(path: Path, finder: Finder) -> list[Source]:
    """At least one source, or a KilnError."""
    try:
        is_folder = path.is_dir()
        if not is_folder and not path.exists():
            raise KilnError(f"There is no dataset at {path}. Check the path, or capture one first.")
    except (OSError, ValueError) as error:
        raise KilnError(f"Cannot open the dataset {path}: {error}. Check its path and its permissions.") from error
    if not is_folder:
        return [_file_source(path, finder)]
    sources = list(_folder_sources(path, finder))
    # The add-on's folder keeps its dataset one level down, and so does many an unpacked archive.
    inner = [path / name for name in finder.names(path) if name != "__MACOSX" and (path / name).is_dir()]
    for folder in inner if len(inner) == 1 else [folder for folder in inner if folder.name == "dataset"]:
        sources = sources or list(_folder_sources(folder, finder))
    if sources:
        return sources
    if any(_SPLIT_FILE.fullmatch(name) for name in finder.names(path)):
        raise KilnError(f"{path} has no transforms_train.json, only other splits. Copy or capture the whole dataset.")
    others = [name for name in finder.names(path) if name.lower().endswith(".json")]
    hint = f"If it is {some(others)}, give that file." if others else "For bare photos, run `nerfkiln poses` first."
    raise KilnError(
        f"{path} holds no dataset: no transforms_train.json, transforms.json, COLMAP model or poses_bounds.npy. {hint}"
    )


def _file_source(path: Path, finder: Finder) -> Source:
    if _COLMAP_FILE.fullmatch(path.name):
        return Source(path.parent, partial(list_colmap, path.parent, finder, path.suffix.lower()))
    if path.suffix.lower() == ".npy":
        return Source(path, partial(list_llff, path, finder))
    if path.suffix.lower() in (".zip", ".tar", ".gz", ".7z"):
        raise KilnError(f"{path} is an archive. Unpack it, and give the folder.")
    files = {}
    if named := _SPLIT_FILE.fullmatch(path.name):
        files = {split: file for split in SPLITS if (file := finder.child(path.parent, f"{named[1]}{split}.json"))}
    elif path.name.lower() == "transforms.json":  # instant-ngp needs each split in a folder of its own
        parent = path.parent.parent if path.parent.name.lower() == "train" else path.parent
        files = {split: file for split in SPLITS if (file := finder.descend(parent, [split, path.name]))}
        files["train"] = path
    files = files if "train" in files else {"train": path}
    return Source(files["train"], partial(list_transforms, files, finder))


def _folder_sources(folder: Path, finder: Finder) -> Iterator[Source]:
    for name in ("transforms_train.json", "transforms.json"):
        if file := finder.child(folder, name):
            yield _file_source(file, finder)
    if file := finder.descend(folder, ["train", "transforms.json"]):
        yield _file_source(file, finder)
    for parts in _COLMAP_FOLDERS:
        if parent := finder.descend(folder, parts.split("/") if parts else []):
            numbered = sorted((name for name in finder.names(parent) if name.isdecimal()), key=int) if parts else []
            for model in [*(parent / name for name in numbered), parent]:
                if any(_COLMAP_FILE.fullmatch(name) for name in finder.names(model)):
                    yield Source(model, partial(list_colmap, model, finder))
    if file := finder.child(folder, "poses_bounds.npy"):
        yield _file_source(file, finder)
