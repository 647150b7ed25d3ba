"""An LSP client for a real `faultloc lsp` process. It shares no code with the server, so it sees the wire format."""

import json
import subprocess
import sys
import threading
from itertools import count

PATIENCE = 120
CAPABILITIES = {
    "textDocument": {"hover": {"contentFormat": ["markdown", "plaintext"]}},
    "window": {"workDoneProgress": True, "showDocument": {"support": True}},
    "experimental": {"faultlocRanking": True},
}


class Client:
    """`diagnostics` holds what an editor would show now, by URI, and `received` all that the server has said."""

    def __init__(self, root=None, capabilities=CAPABILITIES, options=None):
        command = [sys.executable, "-P", "-m", "faultloc", "lsp"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=root)
        self.diagnostics, self.received, self._replies, self._ids = {}, [], {}, count(1)
        self._changed = threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        params = {"processId": None, "rootUri": root and root.as_uri(), "capabilities": capabilities}
        self.server = self.request("initialize", **params, initializationOptions=options)["capabilities"]
        self.notify("initialized")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stdin.close()
        try:
            self.process.wait(PATIENCE)
        finally:
            self.process.kill()
            self._reader.join()
            self.process.stdout.close()

    def notify(self, method, **params):
        self._send({"method": method, "params": params})

    def request(self, method, **params):
        number = next(self._ids)
        self._send({"id": number, "method": method, "params": params or None})
        reply = self.wait(lambda: self._replies.get(number))
        if "error" in reply:
            raise RuntimeError(reply["error"]["message"])
        return reply["result"]

    def execute(self, name, *arguments):
        return self.request("workspace/executeCommand", command=f"faultloc.{name}", arguments=arguments)

    def configure(self, **settings):
        self.notify("workspace/didChangeConfiguration", settings={"faultloc": settings})
        self.settle()

    def open(self, path, uri=None):
        document = {"uri": uri or path.as_uri(), "languageId": "python", "version": 1}
        self.notify("textDocument/didOpen", textDocument={**document, "text": path.read_bytes().decode()})
        self.settle()
        return document["uri"]

    def edit(self, uri, text):
        self.notify("textDocument/didChange", textDocument={"uri": uri, "version": 2}, contentChanges=[{"text": text}])

    def hover(self, uri, line):
        return self.request("textDocument/hover", textDocument={"uri": uri}, position={"line": line, "character": 4})

    def actions(self, uri, line, **context):
        at = {"line": line, "character": 0}
        params = {"textDocument": {"uri": uri}, "range": {"start": at, "end": at}}
        return self.request("textDocument/codeAction", **params, context={"diagnostics": [], **context})

    def lines(self, uri):
        """The first line of each diagnostic of a document."""
        return [diagnostic["range"]["start"]["line"] for diagnostic in self.diagnostics.get(uri, [])]

    def said(self, method):
        return [message["params"] for message in self.received if message["method"] == method]

    def settle(self):
        """Wait until the server has handled all that was sent."""
        self.hover("untitled:nothing", 0)

    def wait(self, condition):
        with self._changed:
            self._changed.wait_for(lambda: condition() or self.process.poll() is not None, PATIENCE)
            result = condition()
            assert result, f"The server said only {self.received[-5:]}"
            return result

    def _send(self, message):
        body = json.dumps({"jsonrpc": "2.0", **message}).encode()
        with self._changed:
            self.process.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
            self.process.stdin.flush()

    def _read(self):
        while header := self.process.stdout.readline():
            assert header.startswith(b"Content-Length: "), header
            while self.process.stdout.readline().strip():
                pass
            message = json.loads(self.process.stdout.read(int(header.split()[1])))
            with self._changed:
                self._take(message)
                self._changed.notify_all()
        self.process.wait()
        with self._changed:
            self._changed.notify_all()

    def _take(self, message):
        if "method" not in message:
            self._replies[message["id"]] = message
            return
        self.received.append(message)
        if message["method"] == "textDocument/publishDiagnostics":
            self.diagnostics[message["params"]["uri"]] = message["params"]["diagnostics"]
        elif "id" in message and not self.process.stdin.closed:
            shown = message["method"] == "window/showDocument"
            self._send({"id": message["id"], "result": {"success": True} if shown else None})
