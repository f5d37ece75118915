"""The release, and a digest that also tells apart the code between releases."""

import hashlib
from pathlib import Path

VERSION = "0.7.0"


def source_digest(package: Path) -> str:
    """Return a digest of every module's name and text.

    Line endings do not count, as Git may convert them.
    """
    hasher = hashlib.sha256()
    names = sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py"))
    for name in names:
        hasher.update(f"\0{name}\0".encode() + (package / name).read_bytes().replace(b"\r", b""))
    return hasher.hexdigest()[:12]


# Taken at import: a worker keeps running the code it loaded, whatever is installed later.
CODE = source_digest(Path(__file__).parent)
