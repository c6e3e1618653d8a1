"""Reading files as people save them, and writing files so that nothing is lost."""

import contextlib
import itertools
import json
import math
import os
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]

MAX_JSON_BYTES = 256 * 2**20

_KINDS = {
    "kernel": "plant",
    "probabilities": "policy",
    "moves": "attacker",
    "channels": "model",
    "perceptron": "perceptron",
}


def read_json(
    path: PathLike, kind: str, formats: Collection[int], or_kind: str = ""
) -> dict[str, Any]:
    """The JSON object in a `kind` file, which must have one of the known format versions."""
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder; give the {kind} file in it, such as {kind}.json")
    if Path(path).stat().st_size > MAX_JSON_BYTES:
        raise ValueError(f"{path}: a {kind} file may have at most {MAX_JSON_BYTES // 2**20} MiB")
    try:
        content = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path}: not a {kind} file, or not saved as UTF-8: {error}") from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "JSON needs straight double quotes and decimal points, and allows no comments and "
            "no comma after a last item"
        ) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: not a {kind} file: {error}") from None
    if not isinstance(content, dict) or "format" not in content:
        raise ValueError(f'{path}: not a {kind} file: expected a JSON object with a "format" key')
    if isinstance(content["format"], bool) or content["format"] not in list(formats):
        raise ValueError(
            f"{path}: {kind} format {content['format']!r} is unknown to this release, which reads "
            f"format {' or '.join(map(str, formats))}; a newer wm-gym may read it"
        )
    kinds = [name for key, name in _KINDS.items() if key in content]
    if kinds and kind in _KINDS.values() and kind not in kinds and or_kind not in kinds:
        raise ValueError(f"{path} is no {kind} file: it looks like a file of the kind {kinds[0]!r}")
    return content


@contextlib.contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Put the file's name on errors about its content."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path}: the key {error} is missing") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def check_free(*paths: PathLike | None, overwrite: bool) -> None:
    """Fail now, before long work, if a result would replace a file unasked or has no place."""
    for path in (Path(path) for path in paths if path is not None):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; give a file name")
        if path.exists() and not overwrite:
            raise FileExistsError(
                f"{path} exists; choose another name, or use --overwrite (overwrite=True)"
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PermissionError(f"can't write {path}: {folder} is not a writable folder")


def new_folder(name: str) -> Path:
    """The first of `runs/name-1`, `runs/name-2`, ... that does not exist yet."""
    return next(p for k in itertools.count(1) if not (p := Path("runs", f"{name}-{k}")).exists())


@contextlib.contextmanager
def atomic(
    path: PathLike, *, overwrite: bool = False, scratch_name: str | None = None
) -> Iterator[Path]:
    """A scratch path that becomes `path` only once the block has finished. It keeps its mode.

    A file's only writer may give a `scratch_name`, so that kills leave one scratch file at most.
    """
    check_free(path, overwrite=overwrite)
    path = Path(path).resolve()  # a link keeps pointing at the result
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(scratch_name or f".{os.urandom(16).hex()}{path.suffix}")
    try:
        if path.exists():  # it may be private
            scratch.unlink(missing_ok=True)
            scratch.touch(0o600)
        yield scratch
        check_free(path, overwrite=overwrite)
        with contextlib.suppress(OSError):  # there is no such file, or its disk has no modes
            scratch.chmod(path.stat().st_mode)
        _replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _replace(scratch: Path, path: Path) -> None:
    """On Windows, this fails for as long as a reader has the file open."""
    for seconds in (0.001, 0.01, 0.05):
        try:
            return os.replace(scratch, path)
        except PermissionError:
            time.sleep(seconds)
    os.replace(scratch, path)


def sync_folder(path: Path) -> None:
    """Wait until a new or renamed file's name is on the disk. Windows has no call for that."""
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace", newline="")


def to_json(value: Any) -> str:
    """Strict JSON, with each list of plain values on one line. Infinity and NaN become null."""
    return _layout(json_values(value), "") + "\n"


def json_values(value: Any) -> Any:
    """What reading back `to_json(value)` gives."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_values(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _layout(value: Any, margin: str) -> str:
    inner = margin + " "
    if isinstance(value, dict) and value:
        items = (f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(items) + f"\n{margin}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{margin}]"
    return json.dumps(value)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r} appears twice")
        content[key] = value
    return content


def for_owner_only(path: str, flags: int) -> int:
    """An `opener` for `open`. No other user can read a file that it creates."""
    return os.open(path, flags, 0o600)
