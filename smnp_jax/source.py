"""Which source this process runs. Modules load on first use, so an upgrade can mix two."""

import hashlib
from pathlib import Path


def fingerprint() -> str | None:
    """Hash the package's source as it is on the disk now, if that can be read."""
    key = hashlib.sha256()
    try:
        for path in sorted(Path(__file__).parent.rglob("*.py")):
            key.update(path.read_bytes())
    except OSError:
        return None
    return key.hexdigest()


AT_IMPORT = fingerprint()
