"""What all results share: they are immutable, know their settings, and go to JSON and back."""

import json
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from monty.json import MSONable

from gwase.errors import GwaseError
from gwase.inputs.parsing import ParsesArguments, parses_arguments
from gwase.parallel.comm import world
from gwase.results.encoding import decode, encode
from gwase.storage.files import write_atomically
from gwase.storage.version import FORMAT, check_format
from gwase.tabulation import Tabulated

_KINDS: dict[str, type["Result"]] = {}

FIXED_SETTINGS = (
    "Not converged in kpts, ecut_screening and nbands of GW. Leave them out, or set accuracy."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ParsesArguments, Tabulated, MSONable):
    """Energies are in eV, lengths in Å, and k-points fractional.

    `settings` has the keywords that it was computed with. `warnings` has the doubts about it, and
    about all that it is built on.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _may_be_unknown: ClassVar[tuple[str, ...]] = ()  # errors, which are then infinite

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _KINDS[cls.__name__] = cls

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "settings", MappingProxyType(json.loads(json.dumps(dict(self.settings))))
        )
        object.__setattr__(self, "warnings", tuple(self.warnings))
        for name, value in self._fields().items():
            if isinstance(value, np.ndarray):
                if np.isnan(value).any() or (
                    np.isinf(value).any() and name not in self._may_be_unknown
                ):
                    raise GwaseError(
                        f"The calculation gave {name} that are not finite. Check the structure and "
                        "settings."
                    )
                frozen = np.array(value)
                frozen.flags.writeable = False
                object.__setattr__(self, name, frozen)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_dict, (self.as_dict(),)

    def _notes(self) -> list[str]:
        unconverged = [FIXED_SETTINGS] if self._has_fixed_settings else []
        return [*unconverged, *(f"Warning: {warning}" for warning in self.warnings)]

    @property
    def _has_fixed_settings(self) -> bool:
        """Whether it comes from GW without a search for an accuracy."""
        return "gw" in self.settings and self.settings["gw"].get("accuracy") is None

    def _fields(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def as_dict(self) -> dict[str, Any]:
        """Plain data, in the form that monty's JSON tools expect."""
        content = {name: encode(value) for name, value in self._fields().items()}
        return {"@module": "gwase", "@class": type(self).__name__, "format": FORMAT, **content}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The result that `as_dict` described.

        Args:
            data: what `as_dict` gave
        """
        check_format(data["format"], "This result")
        names = {item.name for item in fields(cls)}
        return cls(**{name: decode(value) for name, value in data.items() if name in names})

    def save(self, path: str | os.PathLike[str]) -> None:  # type: ignore[override]
        """Write a JSON file that `gwase.load` reads.

        Args:
            path: of the file
        """
        write_text(path, json.dumps(self.as_dict()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a result of this class that `save` wrote.

        Args:
            path: of a saved result, or the folder or results.json of a run
        """
        result = load(path)
        if not isinstance(result, cls):
            raise GwaseError(f"{path} does not hold a {cls.__name__}. Read it with gwase.load.")
        return result


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Only the first rank writes and none waits, so call this on all ranks or on that one."""
    if world().rank == 0:
        write_atomically(Path(path), text.encode())


def from_dict(data: Mapping[str, Any]) -> Result:
    return _KINDS[data["@class"]].from_dict(data)


@parses_arguments
def load(path: str | os.PathLike[str]) -> Any:
    """A saved result; or, for the folder or results.json of `gwase run`, a dictionary of them.

    Args:
        path: of a saved result, or the folder or results.json of a run
    """
    file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    try:
        data = json.loads(file.read_bytes())
        check_format(data["format"], str(file))
        if "@class" in data:
            return from_dict(data)
        return {
            key: from_dict(x) if isinstance(x, dict) and "@class" in x else x
            for key, x in data.items()
        }
    except OSError as error:
        raise GwaseError(f"Cannot read {file}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, RecursionError, zlib.error):
        raise GwaseError(f"{file} is not a result of gwase, or is damaged.") from None
