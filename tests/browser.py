"""Headless Chromium, driven through the pipe of its DevTools protocol."""

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess

NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
PROGRAM = next(filter(None, map(shutil.which, NAMES)), None)
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
# Chromium reads descriptor 3 and writes descriptor 4.
PLUMBING = ["bash", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null', "bash"]


class Browser:
    def __init__(self, profile):
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        self.process = subprocess.Popen(
            [
                *PLUMBING,
                PROGRAM,
                *FLAGS,
                *as_root,
                f"--user-data-dir={profile}",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        self.events, self._buffer, self._count, self._session = [], b"", 0, {}

    def start(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def close(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()

    def _next(self):
        while b"\0" not in self._buffer:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium does not answer"
            chunk = self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has ended"
            self._buffer += chunk
        message, _, self._buffer = self._buffer.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def wait_for(self, wanted):
        found = next(filter(wanted, self.events), None)
        while found is None:
            found = event if wanted(event := self._next()) else None
        return found

    def call(self, method, **params):
        self._count += 1
        session = {} if method.startswith("Browser.") else self._session
        message = {"id": self._count, "method": method, "params": params, **session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        answer = self.wait_for(lambda event: event.get("id") == self._count)
        assert "error" not in answer, answer
        return answer["result"]

    def evaluate(self, script):
        result = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, userGesture=True
        )
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def open(self, path):
        """What the page said on the console, and what it asked for besides itself."""
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        self.wait_for(lambda event: event.get("method") == "Page.loadEventFired")
        self.evaluate("document.documentElement.getBoundingClientRect().height")
        noisy = ("Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled")
        console = [event["params"] for event in self.events if event.get("method") in noisy]
        sent = [e["params"] for e in self.events if e.get("method") == "Network.requestWillBeSent"]
        addresses = [each["request"]["url"] for each in sent]
        return console, [a for a in addresses if a != path.as_uri() and not a.startswith("data:")]
