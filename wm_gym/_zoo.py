"""The shipped policies and attackers, which are named `zoo:NAME`."""

from pathlib import Path

from wm_gym import _checks as check

PREFIX = "zoo:"


def zoo_files() -> dict[str, Path]:
    """Each name's file: inside the package if that came from a wheel, and else in the checkout."""
    package = Path(__file__).parent
    folder = package / "zoo" if (package / "zoo").is_dir() else package.parent / "agents"
    return {path.stem: path for path in sorted(folder.glob("*/*.json"), key=lambda p: p.stem)}


def zoo_file(name: str, *, attacker: bool) -> Path:
    """The file of `zoo:NAME`, which must be an attacker or else a policy."""
    files = {k: path for k, path in zoo_files().items() if k.startswith("attacker") == attacker}
    kind = "zoo attacker" if attacker else "zoo policy"
    return files[check.one_of(kind, name.removeprefix(PREFIX), files)]
