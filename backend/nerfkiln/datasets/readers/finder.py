"""Finds listed files after a dataset has moved between machines, systems and tools."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.codec import IMAGE_SUFFIXES

_MOST_FOLDERS = 64  # in one written path; each is a guess to try, so a longer path would only waste time
_MOST_SUFFIXES = 2  # on one name: a tool may add ".png" to a name that has it already


class Finder:
    """Lists each folder once, and matches names whatever their letter case, Unicode form or extension."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[str, list[str]]] = {}

    def child(self, folder: Path, name: str) -> Path | None:
        """The file or folder of this name. An exact match wins."""
        if name in (".", ".."):
            return folder / name
        matches = self._index(folder).get(_fold(name), [])
        if name in matches:
            return folder / name
        if len(matches) > 1:
            raise KilnError(f"{name} could be {' or '.join(sorted(matches))} in {folder}. Rename or remove one.")
        return folder / matches[0] if matches else None

    def descend(self, folder: Path, parts: Sequence[str]) -> Path | None:
        for part in parts:
            found = self.child(folder, part)
            if found is None:
                return None
            folder = found
        return folder

    def names(self, folder: Path) -> list[str]:
        """Sorted, and without the hidden files that archives and file managers leave."""
        return sorted(name for names in self._index(folder).values() for name in names if not name.startswith("."))

    def image(self, folder: Path, name: str, suffixes: Sequence[str] = IMAGE_SUFFIXES) -> Path | None:
        """The file as written, else with an extension added, with a doubled one removed, or with another."""
        stems = [name]
        while len(stems) <= _MOST_SUFFIXES and _fold(stems[-1]).endswith(tuple(suffixes)):
            stems.append(stems[-1].rpartition(".")[0])
        for candidate in [*stems[:2], *(stem + suffix for stem in stems for suffix in suffixes)]:
            found = self.child(folder, candidate)
            if found and os.path.isfile(found):  # noqa: PTH113 (Path.is_file raises for a forbidden folder)
                return found
        return None

    def locate(
        self, written: Sequence[str | None], roots: Sequence[Path], suffixes: Sequence[str] = IMAGE_SUFFIXES
    ) -> list[Path | None]:
        """The file for each written path, or None.

        Paths of one folder move together, and no two folders land on the same guess. Otherwise a missing `test/r_0`
        could be answered with the picture of `train/r_0`.
        """
        groups: dict[tuple[str, ...], dict[int, str]] = defaultdict(dict)
        for index, path in enumerate(written):
            if path:
                *folders, name = path.strip().replace("\\", "/").split("/")
                # Empty parts at the start stay: one marks an absolute path, and two a network share.
                groups[tuple(part for at, part in enumerate(folders) if part != "." and (part or at < 2))][index] = name
        located: list[Path | None] = [None] * len(written)
        taken: set[Path] = set()
        for guessing in (False, True):
            for parts, names in list(groups.items()):
                for folder in self._guesses(parts, roots) if guessing else self._as_written(parts, roots[0]):
                    found = {index: self.image(folder, name, suffixes) for index, name in names.items()}
                    files = {file for file in found.values() if file}
                    if files and not (guessing and files & taken):
                        for index, file in found.items():
                            located[index] = file
                        taken |= files
                        del groups[parts]
                        break
        return located

    def scaled_copies(self, folder: Path, name: str) -> list[Path]:
        """`images_2`, `images_4` and so on for `images`, largest pictures first."""
        pattern = re.compile(re.escape(name) + r"_(\d{1,3})", re.IGNORECASE)
        factors = {other: int(found[1]) for other in self.names(folder) if (found := pattern.fullmatch(other))}
        return [folder / other for other in sorted(factors, key=factors.__getitem__)]

    def _as_written(self, parts: tuple[str, ...], root: Path) -> Iterator[Path]:
        if len(parts) > _MOST_FOLDERS or parts[:2] == ("", ""):
            return  # a dataset must not make us contact a network share
        absolute = Path("/".join(parts) + "/")
        folder = absolute if parts and absolute.is_absolute() else self.descend(root, [part for part in parts if part])
        if folder:
            yield folder

    def _guesses(self, parts: tuple[str, ...], roots: Sequence[Path]) -> Iterator[Path]:
        """Ever shorter ends of the path under each root, then the usual folder."""
        parts = tuple(part for part in parts[-_MOST_FOLDERS:] if part not in ("", ".."))
        for tail in [*(parts[start:] for start in range(len(parts) + 1)), ("images",)]:
            for root in roots:
                if folder := self.descend(root, tail):
                    yield folder
                if tail and (parent := self.descend(root, tail[:-1])):
                    yield from self.scaled_copies(parent, tail[-1])

    def _index(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._folders:
            index = self._folders[folder] = {}
            try:
                names = os.listdir(folder)  # noqa: PTH208 (strings are several times quicker than paths)
            except (OSError, ValueError):
                names = []
            for name in names:
                index.setdefault(_fold(name), []).append(name)
        return self._folders[folder]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
