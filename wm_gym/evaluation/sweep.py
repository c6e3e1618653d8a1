"""Independent cells of work, on local cores or on a Dask cluster, with nothing done twice."""

import concurrent.futures
import hashlib
import json
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle

from wm_gym._files import PathLike, read_json, write_text
from wm_gym.evaluation.runner import Progress, cores, part

Cell = dict[str, Any]
_POOL_RESTARTS = 3


class Sweep:
    """Calls `function(**cell)` for each cell. A cell's result must depend on its arguments alone.

    With a `folder`, each result is stored there as it arrives, and a later sweep of the same cells
    takes it from there. Call `clear` once the results are safe elsewhere.
    """

    def __init__(
        self, function: Callable[..., Any], cells: Sequence[Cell], folder: PathLike | None
    ) -> None:
        self._function, self._cells = function, list(cells)
        self._paths = (
            [Path(folder, f"{_digest(function, cell)}.json") for cell in cells] if folder else []
        )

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
        results = {
            k: read_json(path, "sweep cell", (1,))["result"]
            for k, path in enumerate(self._paths)
            if path.exists()
        }
        todo = {k: cell for k, cell in enumerate(self._cells) if k not in results}
        count = len(self._cells)
        if scheduler is not None:
            arrivals = _on_cluster(self._function, todo, scheduler)
        elif processes:
            arrivals = _in_processes(self._function, todo)
        else:
            arrivals = (
                (
                    k,
                    self._function(
                        **cell, progress=part(progress, done / count, (done + 1) / count)
                    ),
                )
                for done, (k, cell) in enumerate(todo.items(), start=len(results))
            )
        for k, result in arrivals:
            # This JSON keeps infinities. The round trip makes a fresh result like a stored one.
            text = json.dumps({"format": 1, "result": result})
            results[k] = json.loads(text)["result"]
            if self._paths:
                write_text(self._paths[k], text, overwrite=True)
            if progress is not None:
                progress(len(results) / count)
        return [results[k] for k in range(count)]

    def clear(self) -> None:
        """Delete the stored cells, and their folder if that leaves it empty."""
        for path in self._paths:
            path.unlink(missing_ok=True)
        if (
            self._paths
            and self._paths[0].parent.is_dir()
            and not any(self._paths[0].parent.iterdir())
        ):
            self._paths[0].parent.rmdir()


def _digest(function: Callable[..., Any], cell: Cell) -> str:
    parts = (cloudpickle.dumps(each) for each in (function, *cell.items()))
    return hashlib.sha256(b"".join(parts)).hexdigest()[:24]


def _in_processes(function: Callable[..., Any], todo: dict[int, Cell]) -> Iterator[tuple[int, Any]]:
    todo, context = dict(todo), multiprocessing.get_context("spawn")
    for _ in range(_POOL_RESTARTS):
        if not todo:
            return
        workers = min(cores(), len(todo))
        waiting = list(todo)
        running: dict[concurrent.futures.Future, int] = {}
        with concurrent.futures.ProcessPoolExecutor(workers, context) as pool:
            try:
                # Nothing waits in the pool's queue, where an interrupt could not cancel it.
                while waiting or running:
                    while waiting and len(running) < workers:
                        k = waiting.pop(0)
                        running[pool.submit(function, **todo[k])] = k
                    done, _ = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
                    for future in done:
                        yield running[future], future.result()
                        del todo[running.pop(future)]
            except concurrent.futures.process.BrokenProcessPool:
                continue
    if todo:
        raise ChildProcessError(
            "the sweep's processes keep dying. A script that starts one needs the guard "
            "`if __name__ == '__main__':`; otherwise memory may be short"
        )


def _on_cluster(
    function: Callable[..., Any], todo: dict[int, Cell], scheduler: str
) -> Iterator[tuple[int, Any]]:
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            "a scheduler needs Dask: install wm-gym with its cluster extra, as in "
            "pip install '.[cluster]' in a checkout"
        ) from error
    with distributed.Client(scheduler, timeout=15, set_as_default=False) as client:
        # Dask runs a lost worker's cells again elsewhere.
        futures = {
            client.submit(_call, function, cloudpickle.dumps(cell), pure=False): k
            for k, cell in todo.items()
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()


def _call(function: Callable[..., Any], cell: bytes) -> Any:
    """The cell travels as bytes, since Dask would look for tasks inside its lists and tuples."""
    return function(**cloudpickle.loads(cell))
