"""Tells the host of the modules whose lines are not recorded, so that it can pick out those that are the user's."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec

    from .recorder import Recorder

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + "/"
_MOST_NAMES = 500
_TEMPLATE_ENGINES = ("django.template.base", "jinja2.environment")


def install(recorder: Recorder) -> None:
    """Report each extension module, and each other package from outside the project, as it is imported."""
    reported: set[str] = set()

    def imported(spec: ModuleSpec) -> None:
        origin, top = spec.origin, spec.name.partition(".")[0]
        if not isinstance(origin, str) or origin[:1] != "/" or top == "faultloc_guest":
            return
        if origin.startswith(_STANDARD_LIBRARY) and "-packages/" not in origin:
            return
        is_extension = origin.endswith(".so")
        if spec.name in _TEMPLATE_ENGINES and spec.name in sys.modules and not recorder.project.relative(origin):
            from . import templates

            templates.install(spec.name, recorder)
        if is_extension or (top not in reported and not recorder.project.relative(origin)):
            reported.add(top)
            names = getattr(sys.modules.get(spec.name), "__dict__", ()) if "-packages/" not in origin else ()
            public = [name for name in list(names) if type(name) is str and name[:1] != "_"][:_MOST_NAMES]
            recorder.journal.write(("unseen", 0, "module", spec.name if is_extension else top, origin, public))

    recorder.on_import.append(imported)
    if recorder.is_child:
        recorder.journal.write(("unseen", recorder.scope, "traced"))
