"""Doing independent jobs at once: on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from faultloc_instrument.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (one for each core if `None`), or the cluster of a Dask `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result]]:
        """Yield each item's position and result, as they finish. A cluster redoes the work of a worker that dies."""
        if self.scheduler:
            yield from _on_cluster(self.scheduler, function, items)
        elif (jobs := min(self.jobs or os.cpu_count() or 1, len(items))) <= 1:
            yield from enumerate(map(function, items))
        else:
            from joblib import Parallel, delayed

            pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
            yield from pool(delayed(_numbered)(function, position, item) for position, item in enumerate(items))


def _numbered(function: Callable[[Item], Result], position: int, item: Item) -> tuple[int, Result]:
    return position, function(item)


def _on_cluster(
    address: str, function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[tuple[int, Result]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install faultloc with its `dask` extra.", "no-dask") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give its address, as in tcp://HOST:8786.",
            "no-scheduler",
        ) from error
    with client:
        jobs = (client.submit(_numbered, function, position, item, pure=False) for position, item in enumerate(items))
        for future in as_completed(list(jobs), loop=client.loop):
            try:
                yield future.result()
            except KilledWorker as error:
                raise InputError(
                    f"One job keeps killing the cluster's workers ({error}). Give them more memory.", "cluster"
                ) from error
            future.release()
