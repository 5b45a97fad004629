"""The versions of the software behind a result."""

import contextlib
from importlib import metadata


def package_versions() -> dict[str, str]:
    names = ("pymc_npp", "pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy")
    versions = dict.fromkeys(names, "unknown")
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
