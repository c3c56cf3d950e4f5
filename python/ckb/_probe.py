"""Describes the interpreter that runs it, as JSON. The binary embeds this file and runs it with -c.

It reads package metadata and imports no package, so it is quick and no package can break it.
"""

import sys

# The working folder must not shadow the standard library.
sys.path[:] = [folder for folder in sys.path if folder]

import hashlib
import importlib.machinery
import importlib.metadata
import json
import os
import re
import site
import urllib.parse
from typing import Any

MARK = "ckb-probe:"
REQUIREMENT = re.compile(r"\s*([\w.-]+)\s*(?:\[([^\]]*)\])?")
EXTRA = re.compile(r"""extra\s*==\s*['"]([^'"]+)""")


def normalized(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def headers(distribution: importlib.metadata.Distribution) -> dict[str, list[str]]:
    """The email parser would also read the long description, which is most of the time."""
    text = distribution.read_text("METADATA") or distribution.read_text("PKG-INFO") or ""
    found: dict[str, list[str]] = {}
    for line in text.split("\n\n", 1)[0].splitlines():
        name, _, value = line.partition(":")
        found.setdefault(name.lower(), []).append(value.strip())
    return found


def modules_of(distribution: importlib.metadata.Distribution, name: str, record: str) -> list[str]:
    listed = (distribution.read_text("top_level.txt") or "").split()
    paths = (line.split(",")[0] for line in record.splitlines())
    code = {path.split("/")[0].split(".")[0] for path in paths if path.endswith((".py", ".so"))}
    return sorted(filter(str.isidentifier, code.union(listed))) or [name.replace("-", "_")]


def required(name: str, extra: str, requirements: dict[str, list[str]], seen: set[str]) -> set[str]:
    """What a package requires with one extra, or with none if that is empty."""
    names: set[str] = set()
    for line in requirements.get(name, []):
        match, condition = REQUIREMENT.match(line), EXTRA.search(line)
        if not match or (normalized(condition[1]) if condition else "") != extra:
            continue
        other = normalized(match[1])
        names.add(other)
        for wanted in map(normalized, re.findall(r"[\w.-]+", match[2] or "")):
            if f"{other}[{wanted}]" not in seen:
                seen.add(f"{other}[{wanted}]")
                names |= required(other, wanted, requirements, seen)
    return names


def installed(folders: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The packages, and the source folders of the editable ones."""
    packages: dict[str, Any] = {}
    requirements: dict[str, list[str]] = {}
    editable: list[str] = []
    own_folders = {*site.getsitepackages(), site.getusersitepackages()}
    for folder in folders:
        for distribution in importlib.metadata.distributions(path=[folder]):
            fields = headers(distribution)
            name = normalized(fields.get("name", [""])[0])
            record = distribution.read_text("RECORD") or ""
            origin = json.loads(distribution.read_text("direct_url.json") or "{}")
            is_source_tree = folder not in own_folders and distribution.read_text("SOURCES.txt")
            if origin.get("dir_info", {}).get("editable"):
                source = urllib.parse.unquote(urllib.parse.urlparse(origin["url"]).path)
                editable += [os.path.join(source, "src"), source]
            elif name and name not in packages and not is_source_tree:
                version = fields.get("version", [""])[0]
                if origin:
                    # From a folder or a repository, where code changes and the version does not.
                    code = sorted(re.findall(r"(?m)^(?!\.\./)(?!.*\.dist-info/).*sha256=.*$", record))
                    version += "+" + hashlib.sha256("\n".join(code).encode()).hexdigest()[:12]
                modules = modules_of(distribution, name, record)
                packages[name] = {"version": version, "folder": folder, "modules": modules}
                requirements[name] = fields.get("requires-dist") or distribution.requires or []
    for name, package in packages.items():
        package["requires"] = sorted(required(name, "", requirements, set()))
    return packages, editable


def describe() -> dict[str, Any]:
    standard = os.path.dirname(os.__file__)
    split = sys.path.index(standard) if standard in sys.path else 0
    packages, editable = installed(sys.path)
    redirected: dict[str, str] = {}
    for name, module in list(sys.modules.items()):
        if name.startswith("__editable__"):
            redirected.update(getattr(module, "MAPPING", {}))
    implementation = "" if sys.implementation.name == "cpython" else f" {sys.implementation.name}"
    late = [folder for folder in sys.path[split:] if folder != standard]
    return {
        "watched_files": [sys.executable, os.path.join(sys.prefix, "pyvenv.cfg")],
        "watched_folders": [*sys.path[:split], *late, site.getusersitepackages()],
        "environment": {
            "version": f"{sys.version_info.major}.{sys.version_info.minor}{implementation}",
            "standard_modules": sorted({*sys.stdlib_module_names, "__main__"}),
            "compiled_suffixes": importlib.machinery.EXTENSION_SUFFIXES,
            "early_folders": sys.path[:split],
            "late_folders": late + editable,
            "redirected_modules": redirected,
            "packages": packages,
        },
    }


if __name__ == "__main__":
    if sys.version_info < (3, 10):  # noqa: UP036 (any interpreter may be asked)
        sys.exit("it is Python " + sys.version.split()[0])
    # Marked, because a wrapper script or a .pth file may print as well.
    print("\n" + MARK + json.dumps(describe()))
