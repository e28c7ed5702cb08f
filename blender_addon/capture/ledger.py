"""Which files in a dataset folder are the capture's own, and which of them are up to date.

Each piece of work leaves a receipt: the key of all that went into it, and its files. Only files on a receipt are ever
replaced or removed. One receipt to a view lets the shards of a farm share a folder, or be copied together.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nerfkiln.core.atomic import replacing
from nerfkiln.core.errors import KilnError

_VERSION = 1


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.folder, self._receipts = folder, folder / ".receipts"

    def is_done(self, name: str, key: str) -> bool:
        receipt = self._read(name)
        sizes = receipt.get("sizes", [])
        return receipt.get("key") == key and sizes == [self._size(file) for file in receipt["files"]]

    def is_stale(self, name: str, key: str) -> bool:
        return self._read(name).get("key") not in (None, key)

    def check_free(self, name: str, files: Iterable[str]) -> None:
        """Refuse to write over a file that no capture made."""
        # Look before reading: another shard may be at work, and it claims a file before it writes it.
        present = [file for file in files if (self.folder / file).exists()]
        if foreign := sorted(set(present) - set(self._read(name).get("files", []))):
            raise KilnError(
                f"{self.folder / foreign[0]} was not made by a capture, and would be overwritten. "
                "Move it away, or choose another folder."
            )

    def claim(self, name: str, files: Iterable[str]) -> None:
        """Call before writing, so that a file left by a crash is still known as ours."""
        files = list(files)
        self._remove(set(self._read(name).get("files", [])) - set(files))
        self._write(name, {"files": files})

    def settle(self, name: str, key: str) -> None:
        files = self._read(name).get("files", [])
        self._write(name, {"key": key, "files": files, "sizes": [self._size(file) for file in files]})

    def withdraw(self, name: str) -> None:
        self._remove(self._read(name).get("files", []))
        self._path(name).unlink(missing_ok=True)

    def sweep(self) -> None:
        """Remove the half-written files of a capture that was killed. No other may be at work in the folder."""
        ours = {self.folder / file for name in self.names() for file in self._read(name).get("files", [])}
        for path in self.folder.rglob(".*.part.*"):
            final = path.with_name(re.sub(r"^\.(.+)\.\d+\.part(\.\w+)$", r"\1\2", path.name))
            if final in ours or self._receipts in path.parents:
                path.unlink(missing_ok=True)

    def names(self) -> set[str]:
        found = self._receipts.rglob("[!.]*.receipt")
        return {path.relative_to(self._receipts).with_suffix("").as_posix() for path in found}

    def _size(self, file: str) -> int | None:
        path = self.folder / file
        return path.stat().st_size if path.is_file() else None

    def _remove(self, files: Iterable[str]) -> None:
        for file in files:
            path = self.folder / file
            if path.parent.resolve().is_relative_to(self.folder.resolve()) and not path.is_dir():
                path.unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        return self._receipts / f"{name}.receipt"

    def _read(self, name: str) -> dict[str, Any]:
        try:
            receipt = json.loads(self._path(name).read_bytes())
        except (OSError, ValueError):
            return {}
        return receipt if isinstance(receipt, dict) and receipt.get("version") == _VERSION else {}

    def _write(self, name: str, receipt: dict[str, Any]) -> None:
        with replacing(self._path(name)) as scratch:
            scratch.write_text(json.dumps({"version": _VERSION, **receipt}), encoding="utf-8")
