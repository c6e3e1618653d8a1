"""Independent cells of work, on local cores or on a Dask cluster, with nothing done twice."""

import concurrent.futures
import contextlib
import json
import os
import threading
import time
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import loky

from wm_gym import _checks as check
from wm_gym._content import content_key, release
from wm_gym._files import PathLike, check_free, write_text
from wm_gym._progress import Progress, part
from wm_gym.evaluation.running.runner import cores

Cell = dict[str, Any]
Arrivals = Generator[tuple[int, Any], None, None]
_CLUSTER_WAIT = 20.0


class Sweep:
    """Calls `function(**cell)` for each cell. A cell's result must depend on its arguments alone.

    With a `folder`, each result is stored there as it arrives, and a later sweep of the same cells
    by the same release takes it from there. Call `clear` once the results are safe elsewhere. A
    cell is known by its content, or by its entry in `contents`; one with a user's code is not kept.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        cells: Sequence[Cell],
        folder: PathLike | None,
        contents: Sequence[Any] | None = None,
    ) -> None:
        self._function = function
        self._cells = list(cells)
        self._paths: dict[int, Path] = {}
        if folder is not None:
            for k, content in enumerate(contents or cells):
                if key := content_key((release(), function, content)):
                    self._paths[k] = Path(folder, f"{key}.json")

    def claim(self, results: Sequence[Path], overwrite: bool) -> bool:
        """Raise unless the files `results` may be written, and return whether to overwrite them.

        This very sweep may replace them, if it had finished and was stopped between two of them.
        """
        finished = bool(self._paths) and len(self._stored()) == len(self._paths)
        overwrite = overwrite or (finished and not all(path.exists() for path in results))
        check_free(*results, overwrite=overwrite)
        return overwrite

    def run(
        self,
        *,
        scheduler: str | None = None,
        processes: bool = False,
        progress: Progress | None = None,
    ) -> list[Any]:
        """The results, in the cells' order.

        Args:
            scheduler: the address of a Dask scheduler, whose workers have the same wm-gym.
            processes: with no scheduler, use a process per core. Otherwise the cells run here, one
                after another, and get a `progress` argument; that suits cells with own threads.
            progress: called with the share of the work that is done.
        """
        results = self._stored()
        todo = {k: cell for k, cell in enumerate(self._cells) if k not in results}
        count = len(self._cells)
        if scheduler is not None:
            arrivals = _on_cluster(self._function, todo, scheduler)
        elif processes:
            arrivals = _in_processes(self._function, todo)
        else:
            arrivals = _in_turn(self._function, todo, part(progress, len(results) / count, 1))
        with contextlib.closing(arrivals):
            for k, result in arrivals:
                # This JSON keeps infinities. The round trip makes a fresh result like a stored one.
                text = json.dumps({"format": 1, "result": result})
                results[k] = json.loads(text)["result"]
                if k in self._paths:
                    write_text(self._paths[k], text, overwrite=True)
                if progress is not None:
                    progress(len(results) / count)
        return [results[k] for k in range(count)]

    def clear(self) -> None:
        """Delete the stored cells, and their folder if that leaves it empty."""
        for path in self._paths.values():
            path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                path.parent.rmdir()

    def _stored(self) -> dict[int, Any]:
        """The results on disk. One that is damaged is computed again."""
        results = {}
        for k, path in self._paths.items():
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                results[k] = json.loads(path.read_bytes())["result"]
        return results


def _in_turn(
    function: Callable[..., Any], todo: dict[int, Cell], progress: Progress | None
) -> Arrivals:
    for done, (k, cell) in enumerate(todo.items()):
        bar = part(progress, done / len(todo), (done + 1) / len(todo))
        yield k, function(**cell, progress=bar)


def _in_processes(function: Callable[..., Any], todo: dict[int, Cell]) -> Arrivals:
    pool = loky.ProcessPoolExecutor(cores(), initializer=_end_with, initargs=(os.getpid(),))
    try:
        futures = {pool.submit(function, **cell): k for k, cell in todo.items()}
        for future in concurrent.futures.as_completed(futures):
            yield futures[future], future.result()
    except loky.BrokenProcessPool as error:
        raise ChildProcessError(
            "a process of the sweep has died, as when memory is short; the same call resumes"
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _end_with(parent: int) -> None:
    """A worker must not go on for minutes after its parent has been killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(function: Callable[..., Any], todo: dict[int, Cell], scheduler: str) -> Arrivals:
    try:
        import distributed
    except ImportError as error:
        raise check.missing_extra("cluster", "Dask") from error
    patience = float(os.environ.get("WM_GYM_CLUSTER_WAIT", _CLUSTER_WAIT))
    with distributed.Client(scheduler, timeout=15, set_as_default=False) as client:
        # Dask runs a lost worker's cells again elsewhere.
        futures = {
            client.submit(_call, function, cloudpickle.dumps(cell), release(), pure=False): k
            for k, cell in todo.items()
        }
        staffed = time.monotonic()
        while futures:
            for future in [future for future in futures if future.done()]:
                yield futures.pop(future), future.result()
            if client.nthreads():
                staffed = time.monotonic()
            elif futures and time.monotonic() - staffed > patience:
                raise ConnectionError(
                    f"the cluster at {scheduler} has had no workers for {patience:g} s; start one "
                    f"with `dask worker {scheduler}`, or set WM_GYM_CLUSTER_WAIT to more seconds"
                )
            time.sleep(0.1)


def _call(function: Callable[..., Any], cell: bytes, wanted: str) -> Any:
    """The cell travels as bytes, since Dask would look for tasks inside its lists and tuples."""
    if release() != wanted:
        raise ValueError(f"a worker has wm-gym {release()}, but this process has {wanted}")
    return function(**cloudpickle.loads(cell))
