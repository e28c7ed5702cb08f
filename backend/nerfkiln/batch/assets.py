"""Finds a folder's assets, and gives each a name of its own for good."""

import itertools
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from nerfkiln.core.errors import KilnError

SUFFIXES = (".glb", ".gltf", ".obj", ".fbx", ".usd", ".usda", ".usdc", ".usdz", ".blend")
STATE_FOLDER = ".batch"

_OUR_FILES = ("manifest.json", "contact_sheet")


@dataclass(frozen=True)
class Asset:
    name: str  # of its folder in the output
    source: str  # its path within the folder of assets, with forward slashes


def find_sources(source: Path) -> tuple[Path, list[str]]:
    """The folder, and the assets in and below it. Hidden files and the output of any batch are passed over."""
    if source.is_file():
        folder, found = source.parent, [source.name]
    elif source.is_dir():
        folder, found = source, []
        for parent, children, files in os.walk(source):
            if STATE_FOLDER in children:
                children.clear()
                continue
            children[:] = [name for name in children if not name.startswith((".", "__MACOSX"))]
            found += [Path(parent, name).relative_to(source).as_posix() for name in files if not name.startswith(".")]
    else:
        raise KilnError(f"There is nothing at {source}. Give a folder of assets.")
    if sources := sorted(name for name in found if name.lower().endswith(SUFFIXES)):
        return folder, sources
    raise KilnError(f"{source} holds no assets. They should end in {', '.join(SUFFIXES)}.")


def name_assets(sources: list[str], given: dict[str, str]) -> list[Asset]:
    """An asset is named by its stem, or where stems clash by its whole path.

    `given` holds the names of earlier runs by source. They stay, and the new ones are added to it.
    """
    stems = Counter(PurePosixPath(source).stem.casefold() for source in sources)
    taken = {name.casefold() for name in given.values()}
    for source in sources:
        if source not in given:
            stem, whole = PurePosixPath(source).stem, source.replace("/", "_").replace(".", "_")
            is_ours = stem.lower().startswith(_OUR_FILES) and "." in stem
            names = [stem, whole] if stems[stem.casefold()] == 1 and not is_ours else [whole]
            options = itertools.chain(names, (f"{whole}_{number}" for number in itertools.count(2)))
            given[source] = next(name for name in options if name.casefold() not in taken)
            taken.add(given[source].casefold())
    return [Asset(given[source], source) for source in sources]
