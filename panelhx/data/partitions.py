"""Data too large for memory, as partitions that each hold whole entities."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

import pandas as pd

T = TypeVar("T")


class Partitions(Protocol):
    def total(self, task: Callable[[pd.DataFrame], T | None], label: str, columns: list[str] | None = None) -> T | None:
        """Add up what the task gives on each partition, where it is. None stands for nothing."""


class Store(Protocol):
    """A table that is not read until it is partitioned."""

    names: list[str]
    levels: list[str | None]

    def by_entity(self, entity: str, columns: list[str]) -> AbstractContextManager[Partitions]: ...


def add_up(*parts: Any) -> Any:
    return running_total(parts)


def running_total(parts: Iterable[Any]) -> Any:
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else total + part
    return total
