"""Print each dependency pinned to the lowest version that pyproject.toml allows, for pip."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    with open(Path(__file__).parent.parent / "pyproject.toml", "rb") as stream:
        for requirement in tomllib.load(stream)["project"]["dependencies"]:
            print(requirement.replace(">=", "=="))
