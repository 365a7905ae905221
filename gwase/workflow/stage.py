"""A stage is a function of a frozen specification, and a runner computes each one once.

The fields of a stage are all that it may read. Its key is derived from them (`storage/keys.py`),
and it inherits the warnings of every stage among them. docs/architecture.md shows how to add one.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from enum import Enum, IntEnum, auto
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

from gwase.parallel.team import Team
from gwase.storage.checkpoint import Checkpoint
from gwase.storage.folder import stage_folder
from gwase.storage.keys import Key, key_of
from gwase.storage.lock import locked

T = TypeVar("T")
S = TypeVar("S", bound="Stage[Any]")


class Holder(Enum):
    """The calculator that keeps an output in memory. Those built on it share that."""

    DFT = auto()
    GW = auto()
    BSE = auto()


class Origin(IntEnum):
    """Whose eigenstates a stage is built on."""

    MEAN_FIELD = 0
    SELF_CONSISTENT = 1
    ITERATE = 2  # a step toward those, of which nothing is stored or reported


@dataclass(frozen=True, eq=False)
class Specification:
    """Settings that several stages share."""

    @property
    def revision(self) -> int:
        """Raised where a result is corrected, so that the pieces of the old one are not found."""
        return 0

    @cached_property
    def key(self) -> Key:
        return key_of(self)

    @property
    def inputs(self) -> Sequence["Specification"]:
        """Those whose warnings it inherits."""
        values = (getattr(self, field.name) for field in fields(self))
        return [value for value in values if isinstance(value, Specification)]

    @property
    def origin(self) -> Origin:
        return max((x.origin for x in self.inputs), default=Origin.MEAN_FIELD)

    def warnings(self, run: "Runner") -> Sequence[str]:
        """Its own. They must be as cheap to find again as its output is in a resumed run."""
        return ()

    def same_as(self, other: Self) -> bool:
        return type(self) is type(other) and self.key == other.key


@dataclass(frozen=True, eq=False)
class Stage(Specification, ABC, Generic[T]):
    holder: ClassVar[Holder]
    folder_name: ClassVar[str]  # of a stage that stores pieces

    @property
    def slot(self) -> Hashable:
        """A calculator holds one output for each slot, and a second if it is self-consistent."""
        return type(self)

    @abstractmethod
    def compute(self, run: "Runner") -> T:
        """Called on all ranks."""


class Cache(dict[Hashable, tuple[Stage[Any], Any]]):
    """The outputs that a calculator holds, with their stages, by slot."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Cache":
        """An output depends on its key alone, so copies can share it."""
        return Cache(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Outputs may be gigabytes, spread over ranks and files. A pickle leaves them behind."""
        return Cache, ()


@dataclass(frozen=True, eq=False)
class Runner:
    team: Team
    directory: str | None
    caches: Mapping[Holder, Cache]

    def get(self, stage: Stage[T]) -> T:
        """The output of a stage, computed unless it is the one held."""
        cache = self.caches[stage.holder]
        slot = _slot(stage)
        if slot in cache and cache[slot][0].same_as(stage):
            return cache[slot][1]
        cache.pop(slot, None)  # frees its memory before the new one takes any
        with self.working():
            output = stage.compute(self)
            cache[slot] = (stage, output)
            if stage.origin is not Origin.ITERATE:
                for warning in stage.warnings(self):
                    self.team.log.warn(warning)
        return output

    def held(self, like: S) -> S | None:
        """The stage whose output is in the same slot."""
        found: Any = self.caches[like.holder].get(_slot(like), [None])[0]
        return found

    def drop_iterates(self) -> None:
        for cache in self.caches.values():
            for slot in [x for x, (stage, _) in cache.items() if stage.origin is Origin.ITERATE]:
                del cache[slot]

    def folder(self, stage: Stage[Any]) -> Checkpoint:
        directory = None if stage.origin is Origin.ITERATE else self.directory
        return stage_folder(directory, stage.folder_name, stage.key, self.team.log)

    def warnings(self, *specifications: Specification) -> tuple[str, ...]:
        """Of these and of all that they are built on, the earliest first."""
        found: dict[str, None] = {}
        for specification in specifications:
            found |= dict.fromkeys(self.warnings(*specification.inputs))
            found |= dict.fromkeys(specification.warnings(self))
        for warning in found:
            self.team.log.warn(warning)
        return tuple(found)

    @contextmanager
    def working(self) -> Iterator[None]:
        """All ranks fail together and hold the folder, and BLAS leaves the cores to the tasks."""
        with self.team.comm.as_one(), locked(self.directory, self.team), self.team.blas(1):
            yield


def _slot(stage: Stage[Any]) -> Hashable:
    """Self-consistent states are made from those of the mean field, so both are held."""
    return stage.slot if stage.origin is Origin.MEAN_FIELD else (stage.slot, Origin.SELF_CONSISTENT)
