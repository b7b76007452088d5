"""Programs from conda-forge, fetched with micromamba into the cache."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from localcluster.cache import cache_directory, cached
from localcluster.process import SetupError


def find_program(name: str, package: str) -> Path:
    """From `package`, given as NAME=VERSION. Without micromamba, whatever version is on PATH."""
    if program := fetch_program(name, package) or shutil.which(name):
        return Path(program)
    raise SetupError(f"Put {name} on PATH, or micromamba, which then fetches {package} from conda-forge.")


def fetch_program(name: str, package: str) -> Path | None:
    """None where it is not cached and there is no micromamba. The program must survive being moved."""
    folder = package.replace("=", "-")
    if not (cache_directory() / folder).exists() and not shutil.which("micromamba"):
        return None
    return fetch(package) / name


def fetch(*packages: str) -> Path:
    """The directory of the programs of `packages`, which is named after the first."""
    folder = packages[0].replace("=", "-")
    return cached(folder, lambda target, scratch: _install(packages, target / "env", scratch)) / "env/bin"


def _install(packages: Sequence[str], prefix: Path, scratch: Path) -> None:
    failure = f"micromamba cannot fetch {' '.join(packages)} from conda-forge"
    if not shutil.which("micromamba"):
        raise SetupError(f"{failure}: it is not on PATH.")
    places = f"--prefix={prefix}", f"--root-prefix={scratch / 'root'}"
    flags = "--yes", "--quiet", "--always-copy", "--override-channels", "--channel=conda-forge"
    result = subprocess.run(
        ["micromamba", "create", *places, *flags, *packages], capture_output=True, text=True
    )
    if result.returncode != 0:
        raise SetupError(f"{failure}:\n{result.stderr.strip()}")
