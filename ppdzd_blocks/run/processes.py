"""Worker processes for sweeps, where a crash costs only the case that caused it."""

from __future__ import annotations

import queue
import signal
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

import cloudpickle
import loky

from ppdzd_blocks.support.errors import SimulationError


class Processes(futures.Executor):
    """Each worker is a pool of its own, because a pool fails all its jobs when one worker dies."""

    def __init__(self, workers: int) -> None:
        self._threads = futures.ThreadPoolExecutor(workers)
        self._pools = [_worker() for _ in range(workers)]
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for i in range(workers):
            self._idle.put(i)
        self._lock, self._open = threading.Lock(), True

    def can_receive(self, *things: object) -> bool:
        """Whether the things can be sent, and the workers can import all that they refer to."""
        try:
            sent = cloudpickle.dumps(things)
            for arrival in [pool.submit(_receive, sent) for pool in self._pools]:
                arrival.result()
        except Exception:
            return False
        return True

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        return self._threads.submit(self._call, fn, *args, **kwargs)

    def _call(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        i = self._idle.get()
        try:
            return self._pools[i].submit(fn, *args, **kwargs).result()
        except futures.BrokenExecutor as error:
            with self._lock:
                if self._open:
                    self._pools[i] = _worker()
            raise SimulationError(
                "the process that ran this case died, as it does when native code crashes or "
                "memory runs out: simulate the case alone to see why"
            ) from error
        finally:
            self._idle.put(i)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Stop the workers at once, whatever they are doing."""
        with self._lock:
            self._open = False
        self._threads.shutdown(wait=False, cancel_futures=cancel_futures)
        for pool in self._pools:
            pool.shutdown(kill_workers=True)
        self._threads.shutdown(wait)


def _worker() -> Any:
    """A terminal sends Ctrl-C to the workers too. They ignore it, and the sweep stops them."""
    ignore = (signal.SIGINT, signal.SIG_IGN)
    return loky.ProcessPoolExecutor(1, initializer=signal.signal, initargs=ignore)


def _receive(sent: bytes) -> None:
    cloudpickle.loads(sent)
