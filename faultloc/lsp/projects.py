"""Which folders may hold a ranking, and which of them a file or a command belongs to."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from .documents import Documents, path_of, real, stamp_of
from .project import Mark, Project

_ROOT_SIGNS = (".faultloc", "faultloc.toml", "pyproject.toml", "setup.py", "setup.cfg", ".git")


class Projects:
    """The workspace's folders, the projects around them, and every folder from them down to an opened file.

    So a project inside a larger repository is found without searching the tree.
    """

    def __init__(self, documents: Documents) -> None:
        self._documents = documents
        self._folders: list[Path] = []
        self._all: dict[Path, Project] = {}

    def __iter__(self) -> Iterator[Project]:
        return iter(self._all.values())

    def add_folder(self, uri: str) -> None:
        """Watch a folder of the workspace."""
        if folder := path_of(uri):
            self._folders.append(self._watch(folder))
            self._watch(_project_around(folder))

    def remove_folder(self, uri: str) -> None:
        """Forget a folder, and the projects that only it contains."""
        if (folder := path_of(uri)) and (gone := real(folder)) in self._folders:
            self._folders.remove(gone)
            around = set(map(_project_around, self._folders))
            self._all = {root: each for root, each in self._all.items() if root in around or self._in_workspace(root)}

    def notice(self, uri: str) -> None:
        """Watch the folders above a file. With no workspace, its nearest project becomes one."""
        if not (file := path_of(uri)):
            return
        if not self._folders:
            self.add_folder(_project_around(file.parent).as_uri())
        for folder in file.parents:
            if self._in_workspace(real(folder)):
                self._watch(folder)

    def current(self) -> Project | None:
        """The project that the list shows: the last one ranked, and one with failures before one without."""
        shown = [(bool(each.ranking.failures), each.stamp[1], each) for each in self if each.ranking and each.stamp]
        return max(shown, key=lambda entry: entry[:2])[2] if shown else None

    def to_run(self, uri: str | None) -> Project | None:
        """The innermost project around a file that was ranked before, else the file's folder of the workspace."""
        if not (file := path_of(uri) if uri else None):
            current = self.current()
            if current and self._in_workspace(real(current.root)):
                return current
            return self._all[self._folders[0]] if self._folders else None
        around = [root for root in (real(file), *real(file).parents) if root in self._all and self._in_workspace(root)]
        return next((self._all[root] for root in around if self._all[root].stamp or root in self._folders), None)

    def marks_in(self, uri: str) -> tuple[Project, list[Mark]] | None:
        """A file's suspects, from the latest ranking that has any."""
        if file := path_of(uri):
            for project in self.showing(uri):
                if marks := project.marks_in(real(file)):
                    return project, marks
        return None

    def showing(self, uri: str) -> list[Project]:
        """The projects whose ranking has a suspect or an edit in a file, the latest first."""
        if not (file := path_of(uri)):
            return []
        found = (project for project in self if project.paths_of(real(file)))
        return sorted(found, key=lambda each: -each.stamp[1] if each.stamp else 0)

    def _in_workspace(self, folder: Path) -> bool:
        return any(map(folder.is_relative_to, self._folders))

    def _watch(self, folder: Path) -> Path:
        if (root := real(folder)) not in self._all:
            self._all[root] = Project(folder, self._documents)
        return root


def _project_around(folder: Path) -> Path:
    signed = (each for each in (folder, *folder.parents) if any(stamp_of(each / sign) for sign in _ROOT_SIGNS))
    return next(signed, folder)
