"""The folder of a run: finished pieces of each stage, under a hash of all that they depend on.

docs/restart.md describes the files.
"""

import hashlib
import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gwase.errors import GwaseError
from gwase.parallel.log import Log
from gwase.storage.checkpoint import Checkpoint, Piece
from gwase.storage.files import make_folder, write_atomically
from gwase.storage.keys import Key, key_digest, key_text
from gwase.storage.version import FORMAT, check_format

_HEADER = 512  # HDF5's user block, which holds the format version and the checksum of the rest


class Folder(Checkpoint):
    """The pieces of one stage with one set of settings."""

    def __init__(self, path: Path, key: Key, log: Log) -> None:
        self.path = path
        self._key = key_text(key)
        self._log = log

    def load(self, name: str) -> Piece | None:
        """Return a piece, or None if its file is missing, damaged or from other settings."""
        import h5py

        file = self.path / f"{name}.h5"
        try:
            data = file.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise GwaseError(f"Cannot read {file}: {error.strerror}.") from None
        # The HDF5 library sees only bytes that passed the checksum, since damaged ones can crash
        # it.
        header = re.match(rb"gwase format (\d{1,6}) sha256 ([0-9a-f]{64})\n", data)
        if (
            header is None
            or header[2].decode() != hashlib.sha256(memoryview(data)[_HEADER:]).hexdigest()
        ):
            self._log.alert(f"{file} is damaged, and is computed again.")
            return None
        check_format(int(header[1]), str(file))
        with h5py.File(io.BytesIO(data)) as stored:
            if (stored.attrs["settings"], stored.attrs["name"]) != (self._key, name):
                self._log.alert(f"{file} belongs to other settings, and is computed again.")
                return None
            return {key: np.asarray(stored[key][()]) for key in stored}

    def save(self, name: str, piece: Piece) -> None:
        import h5py

        buffer = io.BytesIO()
        with h5py.File(buffer, "w", userblock_size=_HEADER) as stored:
            stored.attrs.update(format=FORMAT, settings=self._key, name=name)
            for key, array in piece.items():
                stored[key] = array
        data = buffer.getbuffer()
        header = f"gwase format {FORMAT} sha256 {hashlib.sha256(data[_HEADER:]).hexdigest()}\n"
        data[:_HEADER] = header.encode().ljust(_HEADER, b"\0")
        make_folder(self.path)
        write_atomically(self.path / f"{name}.h5", data)


class Migrated(Checkpoint):
    """A folder that reads the pieces that it lacks from the folder of an earlier format.

    `convert` brings such a piece to the present format, or returns None if it is not to be used.
    """

    def __init__(
        self, present: Folder, earlier: Folder, convert: Callable[[str, Piece], Piece | None]
    ) -> None:
        self._present = present
        self._earlier = earlier
        self._convert = convert

    def load(self, name: str) -> Piece | None:
        piece = self._present.load(name)
        if piece is None and (old := self._earlier.load(name)) is not None:
            return self._convert(name, old)
        return piece

    def save(self, name: str, piece: Piece) -> None:
        self._present.save(name, piece)


def stage_folder(directory: str, stage: str, key: Key, log: Log) -> Folder:
    """Return the folder of a stage with this key, within the directory of a run."""
    return Folder(Path(directory) / "stages" / f"{stage}-{key_digest(key)}", key, log)
