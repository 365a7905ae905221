"""A stage is a function of a frozen specification, and a runner computes each one once.

A stage reads its fields, and the outputs of the stages that it declares in `uses`. The runner
refuses it any other. Its key is made of those fields (`storage/keys.py`) and of the revisions of
all those stages. docs/architecture.md shows how to add one.

What is neither stored nor part of another stage's key is a plain function, whose last result the
runner may keep in memory (`remembered`).
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from enum import Enum, IntEnum, auto
from functools import cached_property, partial
from typing import (
    Annotated,
    Any,
    ClassVar,
    Concatenate,
    Generic,
    ParamSpec,
    Self,
    TypeVar,
    get_args,
)

from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint
from gwase.storage.folder import Migrated, stage_folder
from gwase.storage.keys import Key, NotInKey, Rounded, key_of, keyed_fields
from gwase.storage.lock import locked
from gwase.storage.migrations.format_1 import format_1_key, from_format_1

T = TypeVar("T")
P = ParamSpec("P")
S = TypeVar("S", bound="Stage[Any]")
Kind = type["Specification"]
Doubts = Sequence["Specification | str"]  # stages whose warnings a result inherits, and its own


class Holder(Enum):
    """The calculator that keeps an output in memory. Calculators built on it share the output."""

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
    """Frozen settings with a key, and the base of every `Stage`.

    One that is no stage has no single output, but may store pieces as they are asked for.
    """

    holder: ClassVar[Holder]
    folder_name: ClassVar[str]  # set only by those that store pieces
    # Raised when the result is corrected. Then no piece that was built on the old one is found.
    revision: ClassVar[int] = 0

    @classmethod
    def uses(cls) -> Sequence[Kind]:
        """The kinds of stages that its methods build, besides those that its fields hold."""
        return ()

    @cached_property
    def dependencies(self) -> frozenset[Kind]:
        """Every kind of stage whose code has a part in its output, its own included."""
        values = (getattr(self, field.name) for field, _ in keyed_fields(self))
        kind: Any = type(self)
        return _kinds_behind(kind).union(*(x.dependencies for x in _specifications(values)))

    @cached_property
    def readable(self) -> frozenset[Kind]:
        """The kinds of stages it may read: its dependencies, and those of its `NotInKey` fields."""
        values = (getattr(self, field.name) for field in fields(self))
        return self.dependencies.union(*(x.readable for x in _specifications(values)))

    @cached_property
    def key(self) -> Key:
        """What identifies its output: its fields, and the revisions of its dependencies."""
        revisions = {kind.__name__: kind.revision for kind in self.dependencies if kind.revision}
        return {"fields": key_of(self), "revisions": revisions}

    @property
    def inputs(self) -> Sequence["Specification"]:
        """The specifications whose warnings and origin it inherits."""
        values = (getattr(self, field.name) for field in fields(self))
        return list(_specifications(values))

    @property
    def origin(self) -> Origin:
        return max((x.origin for x in self.inputs), default=Origin.MEAN_FIELD)

    def warnings(self, run: "Runner") -> Sequence[str]:
        """Return its own warnings, without those of its inputs.

        In a resumed run they must be as cheap to find again as its output is.
        """
        return ()

    @property
    def slot(self) -> Hashable:
        """The place of its output in a calculator's cache.

        A calculator holds one output for each slot, and a second if it is self-consistent.
        """
        return type(self).__name__

    def same_as(self, other: Self) -> bool:
        return type(self) is type(other) and self.key == other.key


@dataclass(frozen=True, eq=False)
class Stage(Specification, ABC, Generic[T]):
    """A specification with one output, which `Runner.get` computes and keeps."""

    @abstractmethod
    def compute(self, run: "Runner") -> T:
        """Compute the output. All ranks call this together."""


@dataclass(frozen=True, eq=False)
class _Call(Specification):
    """The key under which a runner holds the result of a `remembered` function, or a table."""

    name: Annotated[Hashable, NotInKey("It names the slot.")]
    arguments: Annotated[tuple[Any, ...], Rounded(12)]

    @property
    def slot(self) -> Hashable:
        return self.name


class Cache(dict[Hashable, tuple[Specification, Any]]):
    """The outputs that a calculator holds, with their stages, by slot."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Cache":
        """Copies share the outputs, which depend on their keys alone, but not the tables."""
        return Cache({x: (y, dict(z) if isinstance(z, dict) else z) for x, (y, z) in self.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        """Outputs may be gigabytes, spread over ranks and files. A pickle leaves them behind."""
        return Cache, ()


@dataclass(frozen=True, eq=False)
class Runner:
    """Computes stages on a team, holds their outputs in `caches`, and stores them on disk."""

    team: Team
    directory: str | None
    caches: Mapping[Holder, Cache]
    scope: Specification | None = None  # the stage that this runner works for
    on_trial: bool = False  # its outputs reach no result, so their warnings are not shown

    def within(self, stage: Specification) -> "Runner":
        """Return a runner for the work of one stage, which reads only what that has declared."""
        self._require_declared(stage)
        return replace(self, scope=stage)

    def get(self, stage: Stage[T]) -> T:
        """Return the output of a stage, which is computed unless it is held already."""
        own = self.within(stage)

        def show_warnings() -> None:
            if stage.origin is not Origin.ITERATE and not self.on_trial:
                self.warn(stage.warnings(replace(self, scope=None)))

        return self.hold(stage.holder, stage, partial(stage.compute, own), show_warnings)

    def hold(
        self,
        holder: Holder,
        what: Specification,
        compute: Callable[[], T],
        then: Callable[[], None] = lambda: None,
    ) -> T:
        """Return the value in the slot of `what`, computed anew unless it has the same key.

        `then` is called after a new value has been put there.
        """
        cache = self.caches[holder]
        slot = _slot(what)
        if slot in cache and cache[slot][0].same_as(what):
            return cache[slot][1]
        cache.pop(slot, None)  # frees its memory before the new one takes any
        with self.working():
            output = compute()
            cache[slot] = (what, output)
            then()
        return output

    def table(self, of: Specification, name: str = "") -> dict[Any, Any]:
        """Return a dictionary for the pieces of a specification, emptied when its key changes."""
        return self.hold(of.holder, _Call((of.slot, name), (of,)), dict)

    def apart(self, holder: Holder) -> "Runner":
        """Return a runner with a fresh cache for this holder, which is dropped with the runner."""
        return replace(self, caches={**self.caches, holder: Cache()})

    def warn(self, warnings: Iterable[str]) -> None:
        """Show warnings as soon as they arise, unless the outputs reach no result."""
        for warning in () if self.on_trial else warnings:
            self.team.log.warn(warning)

    def peek(self, stage: Stage[T]) -> T | None:
        """The output of a stage if it is held, without computing anything."""
        held = self.held(stage)
        return self.get(stage) if held is not None and held.same_as(stage) else None

    def held(self, like: S) -> S | None:
        """Return the stage whose output now fills the slot of `like`, if any."""
        found: Any = self.caches[like.holder].get(_slot(like), [None])[0]
        return found

    def drop_iterates(self) -> None:
        """Free the outputs that belong to intermediate steps of a self-consistent iteration."""
        for cache in self.caches.values():
            for slot in [x for x, (stage, _) in cache.items() if stage.origin is Origin.ITERATE]:
                del cache[slot]

    def folder(self, stage: Specification) -> Checkpoint:
        """Where a stage stores its pieces. They must be computed within its scope."""
        assert self.scope is not None and self.scope.dependencies <= stage.readable
        if self.directory is None or stage.origin is Origin.ITERATE:
            return NOWHERE
        name = stage.folder_name
        present = stage_folder(self.directory, name, stage.key, self.team.log)
        if stage.key["revisions"]:  # format 1 is older than any of them
            return present
        earlier = stage_folder(self.directory, name, format_1_key(stage), self.team.log)
        return Migrated(present, earlier, partial(from_format_1, stage))

    def warnings(self, *sources: Specification | str) -> tuple[str, ...]:
        """The warnings of stages and of all that they are built on, the earliest first.

        A source that is a text is a warning itself.
        """
        found: dict[str, None] = {}
        for source in sources:
            if isinstance(source, str):
                found[source] = None
            else:
                found |= dict.fromkeys(self.warnings(*source.inputs))
                found |= dict.fromkeys(source.warnings(replace(self, scope=None)))
        for warning in found:
            self.team.log.warn(warning)
        return tuple(found)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Run a block in which all ranks fail together and the directory is locked.

        BLAS keeps to one thread, which leaves the cores to the tasks.
        """
        with self.team.comm.as_one(), locked(self.directory, self.team), self.team.blas(1):
            yield

    def _require_declared(self, stage: Specification) -> None:
        if self.scope is not None and not stage.dependencies <= self.scope.readable:
            names = sorted(kind.__name__ for kind in stage.dependencies - self.scope.readable)
            raise TypeError(f"{type(self.scope).__name__} must declare {names} in `uses`.")


def remembered(
    holder: Holder, slot: Callable[..., Hashable] = lambda *_: None
) -> Callable[[Callable[Concatenate[Runner, P], T]], Callable[Concatenate[Runner, P], T]]:
    """Decorate a function so that a calculator keeps its last result, or one for each `slot`.

    The function works within the stage that calls it, which must declare the stages that it reads.
    """

    def decorate(
        function: Callable[Concatenate[Runner, P], T],
    ) -> Callable[Concatenate[Runner, P], T]:
        @functools.wraps(function)
        def wrapper(run: Runner, /, *args: P.args, **kwargs: P.kwargs) -> T:
            call = _Call((function.__name__, slot(*args, **kwargs)), (*args, kwargs))
            return run.hold(holder, call, partial(function, run, *args, **kwargs))

        return wrapper

    return decorate


def _specifications(values: Iterable[Any]) -> Iterator[Specification]:
    for value in values:
        if isinstance(value, tuple):
            yield from _specifications(value)
        elif isinstance(value, Specification):
            yield value


@functools.cache
def _kinds_behind(kind: Kind) -> frozenset[Kind]:
    """A kind of stage, with all those that it uses or has fields of, and so on."""
    found: set[Kind] = set()
    waiting: list[Any] = [kind]
    while waiting:
        each = waiting.pop()
        waiting += get_args(each)  # of a union, a tuple or an annotated type
        if isinstance(each, type) and issubclass(each, Specification) and each not in found:
            found.add(each)
            waiting += [*each.uses(), *(field.type for field, _ in keyed_fields(each))]
    return frozenset(found)


def _slot(stage: Specification) -> Hashable:
    """Return the cache slot of a stage, which is a separate one if it is self-consistent.

    Self-consistent states are made from those of the mean field, so both are held.
    """
    return stage.slot if stage.origin is Origin.MEAN_FIELD else (stage.slot, Origin.SELF_CONSISTENT)
