"""The one rule for what a command may replace. docs/results.md states it for users.

- Never a file that the command reads.
- A file that the user named, once the new one is whole.
- A file that only follows from a name, such as a frame in a folder, if the same command wrote it and it has not changed
  since. Any other stops the command before its work, unless the user asks to overwrite.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from nerfkiln.core.errors import KilnError, some
from nerfkiln.core.files import check_writable, patiently, remove_half_written, short_name, write_errors

# A receipt goes on as `sha256sum` prints: a digest, two spaces and a name on each line.
_RECEIPT_HEADING = "# Written by NeRF Kiln, which replaces these files only while they are unchanged. Version 1\n"
_RECEIPT_LINE = re.compile(r"([0-9a-f]{64})  ((?:\w{1,32}/)?\w{1,32}\.\w{1,8})$", re.MULTILINE)
_LEAVING = ".leaving"  # among finished files: a receipt of those that must go first


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before the work, a named file that is one of the command's `inputs` or that could not be written."""
    _refuse_inputs([path], inputs)
    check_writable(path)
    remove_half_written(path)


def labelled(path: Path, label: str) -> Path:
    """Such as chair.LABEL.nerf beside chair.nerf."""
    path = short_name(path)
    return path.with_stem(f"{path.stem}.{label}")


def free_name(path: Path, label: str) -> Path:
    """`labelled`, with a number if that name is taken."""
    labels = itertools.chain([label], (f"{label}-{number}" for number in itertools.count(2)))
    return next(other for each in labels if not os.path.lexists(other := labelled(path, each)))


def set_aside(path: Path) -> Path:
    """Make room for a new file without losing this one. Returns its new name."""
    with write_errors(path):
        aside = free_name(path, "old")
        patiently(lambda: path.rename(aside))
    return aside


@contextlib.contextmanager
def exclusive(lock_file: Path, refusal: str, say: Callable[[str], object]) -> Iterator[None]:
    """One job at a time: a second gets the `refusal`. The system holds the lock, so it dies with its process."""
    import filelock  # which Blender lacks

    lock = filelock.FileLock(lock_file, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout as error:
        raise KilnError(refusal) from error
    except (NotImplementedError, OSError) as error:  # some network file systems have no locks
        reason = getattr(error, "strerror", None) or "its file system has no locks"
        say(f"Warning: cannot lock {lock_file} ({reason}). Start no second job with the same output meanwhile.")
    try:
        yield
    finally:
        lock.release()


@dataclass(frozen=True)
class FileSet:
    """The files that a command writes into a folder, by their paths within it."""

    kind: str  # the command's word for them. One kind never replaces another's files
    numbered: tuple[str, ...]  # templates, such as "depth/{:04d}.png"
    count: int  # at most, of each
    indexes: tuple[str, ...] = ()  # files that describe the numbered ones
    first: int = 0  # their lowest number


@contextlib.contextmanager
def output_folder(
    folder: Path,
    files: FileSet,
    inputs: Iterable[Path],
    overwrite: bool,
    say: Callable[[str], object],
    scratch: Path | None = None,
) -> Iterator["OutputFolder"]:
    """What the block writes in the yielded `scratch` takes the place of the earlier set, if the block succeeds.

    That may be given, as a new path on the same disk, if someone else will remove it after a kill.
    """
    output = OutputFolder(folder, files, scratch)
    with write_errors(folder), contextlib.ExitStack() as stack:
        for made in (folder, output.work):
            if not made.is_dir():
                made.mkdir(parents=True, exist_ok=True)
                stack.callback(_remove_if_empty, made)
        refusal = f"Another job is writing {files.kind} to {folder}. Wait for it, or choose another folder."
        stack.enter_context(exclusive(output.work / "lock", refusal, say))
        stack.callback(output.tidy)
        output.prepare(inputs, overwrite)
        yield output
        output.finish()
    if output.others:
        say(f"Warning: {folder} also holds {some(output.others)}, of an earlier run that this one does not replace.")


def remove_idle_locks(folder: Path) -> None:
    """What is left of an `output_folder` with a scratch of its own, if its process was killed."""
    import filelock  # which Blender lacks

    for work in folder.glob(".nerfkiln-*.work"):
        with contextlib.suppress(NotImplementedError, OSError):  # Another job holds it, or finished files wait there.
            with filelock.FileLock(work / "lock", timeout=0), contextlib.suppress(PermissionError):
                (work / "lock").unlink()  # Windows refuses, and removes it on release.
            work.rmdir()


class OutputFolder:
    """A hidden receipt lists the files that we wrote in the folder, with their digests.

    An earlier set stays whole until the new one is. It then goes before the first new file comes, so that the two never
    mix. If a kill falls between, the next command that writes there completes the change.
    """

    def __init__(self, folder: Path, files: FileSet, scratch: Path | None = None) -> None:
        self._folder = folder
        self._files = files
        self._receipt = folder / f".nerfkiln-{files.kind}"
        self.work = folder / f"{self._receipt.name}.work"
        self.scratch = scratch or self.work / "unfinished"
        self._finished = self.work / "finished"
        self._earlier: dict[str, str] = {}  # digests of the files that the new ones replace
        self.others: list[str] = []  # our files that stay, as they are of another pass or format

    def prepare(self, inputs: Iterable[Path], overwrite: bool) -> None:
        if self._finished.exists():
            with contextlib.suppress(_InTheWayError):  # the user has since changed what it was to replace
                self._complete_change()
        for leftover in (self._finished, self.scratch):
            shutil.rmtree(leftover, ignore_errors=True)
        listed = _read_receipt(self._receipt)
        present = self._present(listed)
        _refuse_inputs([self._folder / name for name in present], inputs)
        self._earlier = {name: _digest(self._folder / name) for name in present}
        foreign = [name for name, digest in self._earlier.items() if listed.get(name) != digest]
        if foreign and not overwrite:
            raise KilnError(
                f"{self._folder} holds {some(foreign)}, which this command did not write, or which changed since, and "
                "would be overwritten. Choose another folder, or give --overwrite."
            )
        self.others = [name for name in listed if name not in self._earlier and (self._folder / name).exists()]
        self.scratch.mkdir()

    def deliver(self) -> None:
        """Show what is in `scratch` so far, unless an earlier set would be lost. Those files then outlast a stop."""
        if not self._earlier:
            self._move_in(self.scratch)

    def finish(self) -> None:
        (self.scratch / _LEAVING).write_text(_RECEIPT_HEADING + _receipt_lines(self._earlier), "ascii")
        patiently(lambda: self.scratch.rename(self._finished))
        self._complete_change()

    def tidy(self) -> None:
        shutil.rmtree(self.scratch if self._finished.exists() else self.work, ignore_errors=True)

    def _present(self, listed: Iterable[str]) -> list[str]:
        """The files that have the set's names, and those that would carry its sequence on."""
        numbers = {int(found[0]) for name in listed if (found := re.search(r"\d+", name))}
        end = self._files.first + self._files.count
        numbers.update(range(self._files.first, end))
        names = list(self._files.indexes)
        for template in self._files.numbered:
            names += map(template.format, sorted(numbers))
            names += itertools.takewhile(self._holds, map(template.format, itertools.count(end)))
        return list(filter(self._holds, dict.fromkeys(names)))

    def _holds(self, name: str) -> bool:
        return os.path.lexists(self._folder / name)

    def _complete_change(self) -> None:
        """It may be stopped anywhere, and begun again."""
        leaving = {
            name: digest for name, digest in _read_receipt(self._finished / _LEAVING).items() if self._holds(name)
        }
        for name, digest in leaving.items():
            if _digest(self._folder / name) != digest:
                raise _InTheWayError(self._folder / name, self._finished)
        for name in leaving:
            patiently((self._folder / name).unlink)
        (self._finished / _LEAVING).unlink(missing_ok=True)
        self._move_in(self._finished)
        listed = {name: digest for name, digest in _read_receipt(self._receipt).items() if self._holds(name)}
        shortened = self.work / self._receipt.name
        shortened.write_text(_RECEIPT_HEADING + _receipt_lines(listed), "ascii")
        patiently(lambda: shortened.replace(self._receipt))
        shutil.rmtree(self._finished)

    def _move_in(self, source: Path) -> None:
        """The receipt hears of a file before it comes, and an index comes after the files that it names."""
        names = [path.relative_to(source).as_posix() for path in source.rglob("[!.]*") if path.is_file()]
        names.sort(key=lambda name: (name in self._files.indexes, name))
        if taken := next(filter(self._holds, names), None):
            raise _InTheWayError(self._folder / taken, source if source == self._finished else None)
        with self._receipt.open("a", encoding="ascii") as receipt:
            heading = "" if receipt.tell() else _RECEIPT_HEADING
            receipt.write(heading + _receipt_lines({name: _digest(source / name) for name in names}))
        for name in names:
            (self._folder / name).parent.mkdir(exist_ok=True)
            patiently(functools.partial((source / name).rename, self._folder / name))


class _InTheWayError(KilnError):
    def __init__(self, path: Path, finished: Path | None) -> None:
        remedy = f"The new files are in {finished}" if finished else "Choose another folder"
        super().__init__(f"{path} appeared or changed meanwhile, and would be overwritten. {remedy}.")


def _refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Under any name: through a link, or in other letter case. `inputs` are not looked at unless an output exists."""
    by_identity = {identity: path for path in outputs if (identity := _identity(path))}
    for path in inputs if by_identity else ():
        if output := by_identity.get(_identity(path) or ""):
            raise KilnError(f"{output} is an input of this command, and would be overwritten. Choose another output.")


def _identity(path: Path) -> tuple[int, int] | str | None:
    try:
        stat = path.stat()
    except (OSError, ValueError):
        return None
    # Some network drives number no files.
    return (stat.st_dev, stat.st_ino) if stat.st_ino else os.path.normcase(path.resolve())


def _digest(path: Path) -> str:
    if not path.is_file():
        raise KilnError(f"{path} is in the way, and is not an ordinary file. Move it, or choose another folder.")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_receipt(path: Path) -> dict[str, str]:
    """Digests by name. A folder may come from anywhere, so a line that names a file outside it does not count."""
    text = path.read_text("ascii", "replace") if path.is_file() else ""
    lines = _RECEIPT_LINE.findall(text) if text.startswith(_RECEIPT_HEADING) else []
    return {name: digest for digest, name in lines}


def _receipt_lines(digests: dict[str, str]) -> str:
    return "".join(f"{digest}  {name}\n" for name, digest in digests.items())


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
