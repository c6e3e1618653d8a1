"""Threads for jobs that last a fraction of a millisecond, where an executor's futures are too slow.

A process's environments share them. They sleep between jobs, and a forked child starts its own.
"""

import collections
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

MAX_THREADS = 1024

_inbox: queue.SimpleQueue = queue.SimpleQueue()
_threads: list[threading.Thread] = []


def share(workers: Sequence[Callable[..., Any]], portions: Sequence[tuple]) -> list[Any]:
    """Each portion's result, in any order. Each worker has a thread; the first has the caller's.

    Workers claim portions as they go, so a thread that wakes late holds nobody up.
    """
    while len(_threads) < len(workers) - 1:
        _threads.append(threading.Thread(target=_serve, name="wm-gym", daemon=True))
        _threads[-1].start()
    waiting, outbox = collections.deque(portions), queue.SimpleQueue[Any]()
    for worker in workers[1:]:
        _inbox.put((worker, waiting, outbox))
    _work(workers[0], waiting, outbox)
    results = [outbox.get() for _ in portions]
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


def _serve() -> None:
    while True:
        _work(*_inbox.get())


def _work(
    worker: Callable[..., Any], waiting: collections.deque, outbox: queue.SimpleQueue
) -> None:
    while True:
        try:
            portion = waiting.popleft()
        except IndexError:
            return
        try:
            outbox.put(worker(*portion))
        except Exception as error:
            outbox.put(error)


def _forget() -> None:
    global _inbox
    _inbox = queue.SimpleQueue()
    _threads.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
