"""Tells a watch which modules Python seeks, so that a stage depends on those names and not on whole listings.

A message is a `readlink` of a name that starts with \x01, which ckb answers in the kernel's place. Every interpreter
that a command starts loads this file, so it imports nothing that is not loaded already, and runs on any Python 3.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# What these functions list, they list to find the metadata of packages. Each has the folder as this attribute of its
# first argument, or as that argument itself.
METADATA_SEARCHES = {
    "importlib.metadata": ("FastPath", "children", "root"),
    "importlib_metadata": ("FastPath", "children", "root"),
    "pkg_resources": (None, "safe_listdir", None),
}
INSTALLED = tuple({os.path.join(prefix, "lib", "") for prefix in (sys.prefix, sys.base_prefix)})


def tell(folder: str, module: str) -> bool:
    """With no module, it announces a listing. Says whether ckb has just put something in the folder."""
    try:
        os.readlink(os.path.join(folder, "\x01" + module))
    except (OSError, ValueError) as error:
        return isinstance(error, FileExistsError)
    return False


def is_installed(folder: str) -> bool:
    return folder.startswith(INSTALLED) or "site-packages" in folder


def install(config_hook: "Any") -> None:
    """It also installs `config_hook` in each library that loads config files, as that is imported."""
    followers = dict.fromkeys(METADATA_SEARCHES, announce_metadata_search)
    followers.update(dict.fromkeys(config_hook.LIBRARIES, config_hook.install))
    finder = sys.modules["_frozen_importlib_external"].FileFinder
    find_spec, fill_cache = finder.find_spec, finder._fill_cache

    def announced_find_spec(self: "Any", name: str, target: "Any" = None) -> "Any":
        if not is_installed(self.path) and tell(self.path, name.rpartition(".")[2]):
            self.invalidate_caches()
        spec = find_spec(self, name, target)
        # The project may have a module of such a name.
        if name in followers and spec is not None and spec.loader is not None and is_installed(self.path):
            spec.loader.exec_module = followed_by(followers[name], spec.loader.exec_module)
        return spec

    def announced_fill_cache(self: "Any") -> None:
        if not is_installed(self.path):
            tell(self.path, "")
        fill_cache(self)

    finder.find_spec = announced_find_spec
    finder._fill_cache = announced_fill_cache
    for name in followers.keys() & sys.modules.keys():
        followers[name](sys.modules[name])


def followed_by(follower: "Callable[[Any], None]", execute: "Callable[[Any], None]") -> "Callable[[Any], None]":
    def exec_module(module: "Any") -> None:
        execute(module)
        follower(module)

    return exec_module


def announce_metadata_search(module: "Any") -> None:
    kind, name, attribute = METADATA_SEARCHES[module.__name__]
    owner = getattr(module, kind, None) if kind else module
    search = getattr(owner, name, None)
    if search is None:
        return

    def announced_search(first: "Any") -> "Any":
        folder = os.fspath(getattr(first, attribute) if attribute else first) or "."
        if not is_installed(folder) and os.path.isdir(folder):
            tell(folder, "*")
            tell(folder, "")
        return search(first)

    setattr(owner, name, announced_search)


def import_from_private_folder(project: str, folder: str) -> None:
    """An editable install of the project is imported from the stage's view of it, where `__file__` then leads."""
    for position, entry in enumerate(sys.path):
        is_of_project = (entry + os.sep).startswith(project + os.sep) and not entry.startswith(folder)
        if is_of_project and not is_installed(entry) and os.path.isdir(folder + entry[len(project) :]):
            sys.path[position] = folder + entry[len(project) :]


def debug_exceptions() -> None:
    report = sys.excepthook

    def open_debugger(kind: "Any", error: "Any", traceback: "Any") -> None:
        report(kind, error, traceback)
        if traceback is not None and isinstance(error, Exception) and kind.__name__ != "BdbQuit":
            __import__("pdb").post_mortem(traceback)

    sys.excepthook = open_debugger


def start(config_hook: "Any") -> None:
    """For an interpreter that a stage has started."""
    if "CKB_FOLDER" in os.environ:
        install(config_hook)
        import_from_private_folder(os.environ["CKB_PROJECT"], os.environ["CKB_FOLDER"])
    if "CKB_DEBUG" in os.environ:
        debug_exceptions()
