"""Three ways to see which lines run. Each reports a line once, and again only after `rearm`."""

from __future__ import annotations

import struct
import sys
from _frozen_importlib_external import ExtensionFileLoader, spec_from_file_location
from importlib.machinery import EXTENSION_SUFFIXES

from .journal import HIT, real

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType, FrameType, TracebackType
    from typing import Any, Callable, Protocol

    from .journal import Journal
    from .watch import Watcher

    OnRaise = Callable[[BaseException, TracebackType | None], None]

    class Recorder(Protocol):
        """What a tracer needs of the recorder that it reports to."""

        numbers: dict[str, int]
        journal: Journal

        def number_of(self, filename: str) -> int: ...
        def hit(self, data: bytes) -> None: ...
        def catch_up(self) -> None: ...


_pack, _pack_all = HIT.pack, struct.pack
_settrace, _gettrace, _getframe = sys.settrace, sys.gettrace, sys._getframe


class Tracer:
    """Records nothing. Its subclasses hand hits to the recorder."""

    name = "none"
    survives_crash = True

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder

    def start(self) -> None:
        """Begin, or make sure that no test has displaced the tracer."""

    def stop(self) -> None:
        """End for good."""

    def rearm(self) -> bytes:
        """Report every line anew from now on. Returns the hits that were held back in memory."""
        return b""

    def reopen(self) -> None:
        """This is now a fork, with a journal of its own."""

    def follow(self) -> None:
        """This is now a child process: call the recorder's `catch_up` whenever a project function starts."""

    def report_exceptions(self, on_raise: OnRaise) -> None:
        """Call `on_raise` whenever an exception reaches a frame of the project, if this tracer can."""

    def report_lines(self, watcher: Watcher, *, only: bool) -> None:
        """Have `watcher` visit its lines, if this tracer can. With `only`, other lines need not be recorded."""


class MonitoringTracer(Tracer):
    """`sys.monitoring`, with line events on the project's code objects only.

    `restart_events` between tests would make every line of pytest call back again. Switching line events off and on
    for just the code that ran costs far less, and leaves other tools' events alone.
    """

    name = "sys.monitoring"

    def __init__(self, recorder: Recorder) -> None:
        super().__init__(recorder)
        self._api: Any = vars(sys)["monitoring"]
        # 0, 1, 2 and 5 are for debuggers, coverage, profilers and optimizers; Hypothesis takes 3.
        self._tool = next(tool for tool in (4, 5, 3, 2) if self._api.get_tool(tool) is None)
        self._api.use_tool_id(self._tool, "faultloc")
        self._ran: dict[int, CodeType] = {}
        self._line = self._api.events.LINE
        self._following = False
        tool, api, ran, disable = self._tool, self._api, self._ran, self._api.DISABLE
        numbers, number_of = recorder.numbers, recorder.number_of
        last: CodeType | None = None
        number = 0
        self._write: Callable[[bytes], object] = recorder.journal.live.write

        def on_start(code: CodeType, offset: int) -> object:
            if not number_of(code.co_filename):
                return disable
            if not api.get_local_events(tool, code):
                api.set_local_events(tool, code, self._line)
            if self._following:
                recorder.catch_up()
                return None
            return disable

        def on_line(code: CodeType, line: int) -> object:
            # This runs for each line of each test, so it looks a code object up only when that changes.
            nonlocal last, number
            if code is not last:
                ran[id(code)] = code
                last, number = code, numbers[code.co_filename]
            try:
                self._write(_pack(line, number))
            except (ValueError, struct.error):  # the live file is full, or the instruction has no line
                recorder.hit(_pack(line or 0, number))
            return disable

        def forget_last() -> None:
            nonlocal last
            last = None

        self._forget_last, self._on_line = forget_last, on_line
        api.register_callback(tool, api.events.PY_START, on_start)
        api.register_callback(tool, self._line, on_line)
        api.set_events(tool, api.events.PY_START)

    def stop(self) -> None:
        self._api.set_events(self._tool, 0)
        for event in (self._api.events.PY_START, self._line):
            self._api.register_callback(self._tool, event, None)

    def rearm(self) -> bytes:
        switch, tool, ran = self._api.set_local_events, self._tool, self._ran
        for key in list(ran):
            code = ran.pop(key, None)
            if code is not None:
                switch(tool, code, 0)
                switch(tool, code, self._line)
        self._forget_last()
        return b""

    def reopen(self) -> None:
        self._write = self.recorder.journal.live.write

    def follow(self) -> None:
        self._following = True
        self._write = self.recorder.hit
        self._api.restart_events()

    def report_exceptions(self, on_raise: OnRaise) -> None:
        def raised(code: CodeType, offset: int, error: BaseException) -> None:
            if self.recorder.numbers.get(code.co_filename):
                on_raise(error, error.__traceback__)

        self._api.register_callback(self._tool, self._api.events.RAISE, raised)
        self._api.set_events(self._tool, self._api.events.PY_START | self._api.events.RAISE)

    def report_lines(self, watcher: Watcher, *, only: bool) -> None:
        record, lines_of, visit, disable = self._on_line, watcher.lines_of, watcher.visit, self._api.DISABLE

        def on_line(code: CodeType, line: int) -> object:
            if line not in lines_of(code):
                return disable if only else record(code, line)
            record(code, line)
            return None if visit(_getframe(1), line) else disable

        self._api.register_callback(self._tool, self._line, on_line)


class PythonTracer(Tracer):
    """`sys.settrace` with a function written in Python: slow, but it runs anywhere and holds nothing back."""

    name = "sys.settrace"

    def __init__(self, recorder: Recorder) -> None:
        super().__init__(recorder)
        self._following = False
        self._seen: list[set[int]] = []
        self._on_raise: OnRaise | None = None
        self._watcher: Watcher | None = None
        self._only_watched = False
        by_file: dict[str, Callable[..., Any] | None] = {}
        self._by_file = by_file

        def on_call(frame: FrameType, event: str, argument: object) -> Any:
            filename = frame.f_code.co_filename
            if filename not in by_file:
                number = recorder.number_of(filename)
                by_file[filename] = self._line_tracer(number, frame.f_code) if number else None
            on_line = by_file[filename]
            if on_line is not None and self._following:
                recorder.catch_up()
            return on_line

        self._on_call = on_call

    def _line_tracer(self, number: int, code: CodeType) -> Callable[..., Any] | None:
        seen: set[int] = set()
        hit = self.recorder.hit

        def on_line(frame: FrameType, event: str, argument: Any) -> Any:
            line = frame.f_lineno
            if line not in seen and event == "line" and line:
                if not seen:
                    self._seen.append(seen)
                seen.add(line)
                hit(_pack(line, number))
            elif argument is not None and event == "exception" and self._on_raise:
                self._on_raise(argument[1], argument[2])
            return on_line

        watcher = self._watcher
        watched = watcher.lines_of(code) if watcher else {}
        if not (watcher and watched):
            return None if self._only_watched else on_line

        def on_watched_line(frame: FrameType, event: str, argument: object) -> Any:
            if event == "line" and frame.f_lineno in watched:
                watcher.visit(frame, frame.f_lineno)
            if not self._only_watched:
                on_line(frame, event, argument)
            return on_watched_line

        return on_watched_line

    def start(self) -> None:
        if _gettrace() is not self._on_call:
            _trace_threads(self._on_call)
            frame: FrameType | None = _getframe()
            while frame:  # after a fork, the functions that are under way go on
                frame.f_trace = self._on_call(frame, "call", None)
                frame = frame.f_back
            _settrace(self._on_call)

    def stop(self) -> None:
        _settrace(None)
        _trace_threads(None)

    def rearm(self) -> bytes:
        while self._seen:
            self._seen.pop().clear()
        return b""

    def follow(self) -> None:
        self._following = True

    def report_exceptions(self, on_raise: OnRaise) -> None:
        self._on_raise = on_raise

    def report_lines(self, watcher: Watcher, *, only: bool) -> None:
        self._watcher, self._only_watched = watcher, only
        self._by_file.clear()


class CoverageTracer(Tracer):
    """The C tracer of coverage.py, loaded by itself.

    The rest of that package would read the project's coverage settings, warn, and write to SQLite after each test.
    Lines gather in sets, which a crash loses; the host then has that test run again under `PythonTracer`.
    """

    name = "coverage.py"
    survives_crash = False

    def __init__(self, recorder: Recorder, path: str) -> None:
        super().__init__(recorder)
        loader = ExtensionFileLoader("coverage.tracer", path)
        spec = spec_from_file_location("coverage.tracer", path, loader=loader)
        assert spec is not None
        loaded = sys.modules.get("coverage.tracer")
        self._module: Any = loaded or loader.create_module(spec)
        if not loaded:
            loader.exec_module(self._module)
            sys.modules.pop("coverage.tracer", None)
        self._data: dict[str, set[int]] = {}
        self._decisions: dict[str, Any] = {}
        self._try_out()
        self._main = self._make(self._data, self._decisions, self._decide)

    def _try_out(self) -> None:
        """The tracer's attributes are not a public interface, so prove that this version works as expected."""
        data: dict[str, set[int]] = {}
        code = compile("\nx = 1", "probe", "exec")
        tracer = self._make(data, {}, lambda filename, frame: self._disposition(filename, filename == "probe"))
        before = _gettrace()
        tracer.start()
        try:
            exec(code, {})
        finally:
            _settrace(before)
        if not isinstance(data.get("probe"), set) or 2 not in data["probe"]:
            raise ImportError("this version of coverage.py records lines in another way")

    def _make(self, data: dict[str, set[int]], decisions: dict[str, Any], decide: Callable[..., Any]) -> Any:
        tracer = self._module.CTracer()
        tracer.data, tracer.should_trace_cache, tracer.should_trace = data, decisions, decide
        tracer.trace_arcs, tracer.file_tracers = False, {}
        tracer.concur_id_func = tracer.should_start_context = tracer.switch_context = None  # unset, they are NULL
        for optional in ("lock_data", "unlock_data", "warn", "check_include", "disable_plugin"):
            if hasattr(self._module.CTracer, optional):
                setattr(tracer, optional, lambda *arguments, **keywords: None)
        return tracer

    def _decide(self, filename: str, frame: FrameType) -> Any:
        return self._disposition(filename, bool(self.recorder.number_of(filename)))

    def _disposition(self, filename: str, trace: bool) -> Any:
        disposition = self._module.CFileDisposition()
        disposition.original_filename = disposition.canonical_filename = disposition.source_filename = filename
        disposition.trace, disposition.reason = trace, ""
        disposition.file_tracer, disposition.has_dynamic_filename = None, False
        return disposition

    def _enter_thread(self, frame: FrameType, event: str, argument: object) -> Any:
        _settrace(None)
        return self._make(self._data, self._decisions, self._decide).start()(frame, event, argument)

    def start(self) -> None:
        if _gettrace() is not self._main:
            _trace_threads(self._enter_thread)
            self._main = self._make(self._data, self._decisions, self._decide)  # the old one's stack is out of step
            self._main.start()

    def stop(self) -> None:
        _settrace(None)
        _trace_threads(None)

    def rearm(self) -> bytes:
        hits = []
        for filename, lines in [entry for entry in self._data.copy().items() if entry[1]]:
            taken = lines.copy()
            lines -= taken  # other threads may be adding to it
            taken -= {0, -1}  # instructions that have no line
            words = [self.recorder.numbers[filename]] * (2 * len(taken))
            words[::2] = taken
            hits.append(_pack_all(f"<{len(words)}I", *words))
        return b"".join(hits)


def _trace_threads(function: Any) -> None:
    import threading

    threading.settrace(function)


def choose(recorder: Recorder, coverage_folders: list[str] | None) -> Tracer:
    """The quickest tracer that works here. Without `coverage_folders`, the quickest that survives a crash."""
    if hasattr(sys, "monitoring"):
        try:
            return MonitoringTracer(recorder)
        except StopIteration:  # every tool id is taken
            pass
    if coverage_folders is not None:
        for folder in [*coverage_folders, *(f"{entry}/coverage" for entry in sys.path if entry)]:
            path = f"{folder}/tracer{EXTENSION_SUFFIXES[0]}"  # this suffix names the one Python it was built for
            try:
                real.stat(path)
                return CoverageTracer(recorder, path)
            except Exception:
                continue
    return PythonTracer(recorder)
