"""PseudoDojo tables in the user's cache: installing them safely, and listing them."""

import gzip
import http.client
import os
import re
import shutil
import ssl
import tarfile
import tempfile
import urllib.request
import zlib
from contextlib import suppress
from pathlib import Path, PurePosixPath

from gwase.errors import GwaseError
from gwase.pseudo.files import read_potential
from gwase.shell import command
from gwase.text import MAX_BYTES

SERVER = "https://www.pseudo-dojo.org/pseudos"
# Fully relativistic tables of version 0.4 (van Setten et al., Comput. Phys. Commun. 226, 39 (2018);
# CC BY 4.0).
KNOWN = (
    "nc-fr-04_pbe_standard",
    "nc-fr-04_pbe_stringent",
    "nc-fr-04_pbesol_standard",
    "nc-fr-04_pbesol_stringent",
)
MAX_ARCHIVE_BYTES = 2**30  # packed or unpacked
_MAX_MEMBERS = 5000
_NAME = r"[A-Za-z0-9][\w.+-]{0,99}"
_POTENTIAL = r"(?i).*\.(upf|psp8|hgh)(\.gz)?"


def cache() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gwase"
    return Path(os.environ.get("GWASE_CACHE") or base) / "pseudopotentials"


def installed() -> dict[str, Path]:
    try:
        folders = [folder for folder in sorted(cache().iterdir()) if folder.is_dir()]
    except OSError:
        return {}
    return {folder.name: folder for folder in folders if re.fullmatch(_NAME, folder.name)}


def potential_files(folder: Path) -> list[Path]:
    return sorted(
        path
        for path in folder.iterdir()
        if re.fullmatch(_POTENTIAL, path.name) and path.name[0] != "."
    )


def install(source: str, name: str | None = None, server: str = SERVER) -> Path:
    """From the name of a public table, the address of an archive, or a local archive.

    The table appears whole or not at all: it is unpacked and checked beside its place, and then
    renamed.
    """
    archive = f"{server.rstrip('/')}/{source}_upf.tgz" if source in KNOWN else source
    if not _is_address(archive) and not Path(archive).is_file():
        raise GwaseError(
            f"{source} is neither a file, an address, nor one of the tables {', '.join(KNOWN)}."
        )
    name = name or re.sub(
        r"(_upf|_psp8)?(\.tgz|\.tar(\.\w+)?)?$", "", re.split(r"[/\\]", source)[-1], count=1
    )
    if not re.fullmatch(_NAME, name):
        raise GwaseError(
            f"{name!r} cannot name a table. Give --name with letters, digits and -_+. only."
        )
    target = cache() / name
    if target.exists():
        raise GwaseError(
            f"The table {name} is installed already. Delete {target} first, or give another --name."
        )
    try:
        cache().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=cache()) as scratch:
            staged = Path(scratch) / name
            staged.mkdir()
            _fetch(archive, staged)
            if source in KNOWN or not _is_address(archive):
                _add_reports(archive, staged)
            if not [read_potential(path) for path in potential_files(staged)]:
                raise GwaseError(f"{source} holds no UPF, psp8 or HGH potential.")
            staged.rename(target)
    except OSError as error:
        raise GwaseError(
            f"Cannot install into {cache()}: {error}. Set GWASE_CACHE to a writable folder."
        ) from None
    return target


def _is_address(archive: str) -> bool:
    return bool(re.match("https?://", archive))


def _reports_of(archive: str) -> str | None:
    """PseudoDojo keeps the reports with the cutoff hints in a second archive."""
    reports = re.sub(r"_(upf|psp8)(?=\.(tgz|tar(\.\w+)?)$)", "_djrepo", archive)
    return None if reports == archive else reports


def _add_reports(archive: str, folder: Path) -> None:
    """The potentials serve without them."""
    reports = _reports_of(archive)
    if reports is None or not (_is_address(reports) or Path(reports).is_file()):
        return
    staged = folder.with_name(".reports")
    staged.mkdir()
    with suppress(GwaseError):
        _fetch(reports, staged)
        for file in staged.glob("*.djrepo"):
            file.replace(folder / file.name)


def _fetch(archive: str, folder: Path) -> None:
    local = _download(archive, folder.with_name(".archive")) if _is_address(archive) else archive
    _unpack(Path(local), folder, archive)


def _download(address: str, path: Path) -> Path:
    try:
        with urllib.request.urlopen(address, timeout=60) as response, open(path, "wb") as stream:
            while chunk := response.read(2**20):
                stream.write(chunk)
                if stream.tell() > MAX_ARCHIVE_BYTES:
                    raise ValueError("it is too large")
            if stream.tell() < int(response.headers.get("Content-Length", 0)):
                raise ValueError("the transfer was cut off")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise GwaseError(
            f"Cannot download {address}: {error}. {_by_hand(address, error)}"
        ) from None
    return path


def _by_hand(address: str, error: Exception) -> str:
    """Certificates are always verified, so one that fails needs the right authority."""
    file = Path(address.rsplit("/", 1)[-1])
    reports = _reports_of(address)
    both = f"that address and {reports} into one folder" if reports else "that address"
    advice = "Behind a proxy, set https_proxy."
    if isinstance(getattr(error, "reason", None), ssl.SSLError):
        advice = "If your site has its own certificate authority, name its file in SSL_CERT_FILE."
    return f"{advice} Or save {both} with a browser, and run: {command('pseudo', 'install', file)}"


def _unpack(path: Path, folder: Path, label: str) -> None:
    """Only regular files are taken, by their last name, so nothing lands outside the folder."""
    try:
        with open(path, "rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            with tarfile.open(fileobj=stream, mode="r|*") as archive:
                for count, member in enumerate(archive):
                    if (
                        count > _MAX_MEMBERS
                        or member.size > MAX_BYTES
                        or member.offset > MAX_ARCHIVE_BYTES
                    ):
                        raise ValueError("it is too large")
                    name = PurePosixPath(member.name).name
                    wanted = re.fullmatch(_POTENTIAL, name) or name.endswith(".djrepo")
                    if member.isreg() and wanted and re.fullmatch(_NAME, name):
                        if (folder / name).exists():
                            raise ValueError(f"it holds {name} twice")
                        with open(folder / name, "wb") as file:
                            shutil.copyfileobj(archive.extractfile(member), file)  # type: ignore[arg-type,misc]
            stream.read(2**24)  # gzip checks its sum only at the end
    except (tarfile.TarError, gzip.BadGzipFile, EOFError, ValueError, zlib.error) as error:
        raise GwaseError(
            f"{label} is not a sound tar archive: {error}. "
            # A proxy may answer with a page of its own.
            + (_by_hand(label, error) if _is_address(label) else "Get a fresh copy.")
        ) from None
