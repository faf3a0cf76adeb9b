"""Writing results: whole or not at all, and never over an input."""

import errno
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from ..findings import InputError, listing

PathLike = str | os.PathLike[str]
Writer = Callable[[Path], object]


def split_sheet(source: PathLike) -> tuple[Path, str | None]:
    """'book.xlsx#plots' is the sheet 'plots' of that file, and 'all.zip#book.xlsx#plots' is that of a zipped one."""
    text = os.fspath(source)
    marks = [] if Path(source).exists() else [i for i, character in enumerate(text) if character == "#"]
    return next(((Path(text[:i]), text[i + 1 :]) for i in marks[::-1] if Path(text[:i]).is_file()), (Path(text), None))


def parquet_parts(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's Parquet files, and its others. Names that start with _ or . are bookkeeping, by Hadoop's custom."""

    def is_bookkeeping(name: str) -> bool:
        return name.startswith(("_", ".")) and "=" not in name

    def is_part(file: Path) -> bool:
        if file.suffix.lower() in (".parquet", ".parq", ".pq"):
            return True  # even if damaged, which must not pass unseen
        with suppress(OSError), file.open("rb") as stream:
            return stream.read(4) == b"PAR1"
        return False

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check the folder and its path.") from error

    files = []
    for root, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if not is_bookkeeping(name)]
        files += [Path(root, name) for name in names if not is_bookkeeping(name)]
    parts = set(filter(is_part, files))
    return sorted(parts, key=Path.as_posix), sorted(set(files) - parts)


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[object]) -> None:
    """Refuse, before any work is done, an output that would destroy an input or cannot be made."""
    sources = [path for i in inputs if isinstance(i, str | os.PathLike) and (path := split_sheet(i)[0]).exists()]
    for output in map(Path, outputs):
        if output.is_dir():
            raise InputError(f"{output} is a folder. Give a file name for the output.")
        if output.exists() and any(output.samefile(source) for source in sources):
            raise InputError(f"Writing {output} would overwrite an input. Choose another output.")
        for folder in (source for source in sources if source.resolve() in output.resolve().parents):
            parts, others = parquet_parts(folder)
            # A folder of other files, such as FIADB's, may hold results too.
            if parts and (not others or output.resolve() in map(Path.resolve, parts)):
                raise InputError(f"Writing {output} would change the input {folder}. Choose an output outside it.")
        nearest = next(parent for parent in output.absolute().parents if parent.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, so it cannot hold {output.name}. Choose another output.")


def write_whole(writers: Mapping[Path, Writer]) -> None:
    """Leave the files all new or, after any failure or interruption, all as they were.

    Each is written under a temporary name. Then the old ones are all set aside, which finds any that is locked, and
    only then do the new ones take their names. So not even a power cut leaves old and new side by side.
    """
    mark = uuid.uuid4().hex[:8]
    drafts = {path: path.with_name(f".{mark}.partial.{path.name}") for path in writers}
    # One file alone is replaced in a single step.
    earlier = {path: path.with_name(f".{mark}.earlier.{path.name}") for path in writers if len(writers) > 1}
    new_folders = {folder for path in writers for folder in path.parents if not os.path.lexists(folder)}
    is_drafted, placed = False, []
    try:
        for path, writer in writers.items():
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "")
            path.parent.mkdir(parents=True, exist_ok=True)
            writer(drafts[path])
        is_drafted = True
        for path, aside in earlier.items():
            if os.path.lexists(path):
                path.replace(aside)
        for path, draft in drafts.items():
            placed.append(path)  # beforehand, as an interruption may come just after the renaming
            draft.replace(path)
    except BaseException as error:
        stuck = _roll_back(earlier, placed)
        _remove(drafts.values())
        for folder in sorted(new_folders, reverse=True):
            with suppress(OSError):
                folder.rmdir()
        if not isinstance(error, OSError):
            if stuck:
                error.add_note(stuck)
            raise
        reason = os.strerror(error.errno) if error.errno else str(error)
        if isinstance(error, PermissionError) and is_drafted:
            reason += ". If it is open in Excel or another program, close it and run again"
        elif error.errno == errno.ENOSPC:
            reason += ". Free some space, or choose another output"
        raise InputError(f"Could not write {path}: {reason}. {stuck or 'Earlier results are untouched.'}") from error
    _remove(earlier.values())


def _roll_back(earlier: Mapping[Path, Path], placed: list[Path]) -> str:
    """Put the old files back, and say what the user must do where even that fails."""
    steps = []
    for path, aside in earlier.items():
        try:
            if os.path.lexists(aside):
                aside.replace(path)
            elif path in placed:
                path.unlink(missing_ok=True)
        except OSError:
            steps.append(f"rename {aside} to {path.name}" if os.path.lexists(aside) else f"delete {path}")
    return f"To get the earlier results back, {listing(steps, len(steps))}." if steps else ""


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # a hidden file that stays behind changes no result
            path.unlink()


def text_writer(text: str) -> Writer:
    return lambda path: path.write_text(text, encoding="utf-8")
