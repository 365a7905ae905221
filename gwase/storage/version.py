"""The version of the format of stored files. docs/restart.md describes that format."""

from gwase.errors import GwaseError

FORMAT = 2


def check_format(version: int, what: str) -> None:
    """Refuse a file or folder, named by `what`, whose format is newer than this code."""
    if version > FORMAT:
        raise GwaseError(
            f"{what} has format version {version}, and this gwase reads up to {FORMAT}. Upgrade "
            "gwase."
        )
