"""Headless Chromium, driven by its DevTools protocol over a pair of pipes."""

import base64
import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import tempfile

import pytest

from lazyctrl.lab.waiting import wait_for
from support.needs import needs

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --hide-scrollbars "
    "--remote-debugging-pipe"
)
_NO_NAMES = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextlib.contextmanager
@needs("browser")
def chromium():
    """Skips without Chromium, except in CI, where it fails."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on the PATH")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = [*_FLAGS.split(), _NO_NAMES, f"--user-data-dir={profile}"]
        flags += ["--no-sandbox"] if os.geteuid() == 0 else []
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        ) as process:
            try:
                yield Page(process)
            finally:
                os.killpg(process.pid, signal.SIGKILL)


class Page:
    """`complaints` has script errors and blocked loads, and `requests` every URL that was asked for."""

    def __init__(self, process):
        self.complaints, self.requests = [], []
        self._process, self._ids, self._unread, self._session = process, itertools.count(1), b"", {}
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Runtime", "Log", "Network"):
            self._call(f"{domain}.enable")

    def open(self, url, width=1400):
        self._call("Page.navigate", url="about:blank")
        self.complaints, self.requests = [], []
        self._resize(width, 900)
        self._call("Page.navigate", url=url)

    def evaluate(self, expression):
        answer = self._call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def count(self, selector):
        return self.evaluate(f"document.querySelectorAll({json.dumps(selector)}).length")

    def text(self, selector):
        return self.evaluate(f"document.querySelector({json.dumps(selector)})?.textContent ?? ''")

    def click(self, selector):
        event = "new MouseEvent('click', {bubbles: true})"
        self.evaluate(f"document.querySelector({json.dumps(selector)}).dispatchEvent({event})")

    def expect(self, selector, text):
        wait_for(lambda: text in self.text(selector), f"{text!r} in {selector}", timeout=40, pause=0.1)

    def picture(self):
        self._resize(*self.evaluate("[innerWidth, document.body.scrollHeight]"))
        return base64.b64decode(self._call("Page.captureScreenshot")["data"])

    def _resize(self, width, height):
        self._call(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=False,
        )

    def _call(self, method, **params):
        request = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._receive()).get("id") != request["id"]:
            level = message.get("params", {}).get("entry", {}).get("level")
            if message.get("method") == "Runtime.exceptionThrown" or level == "error":
                self.complaints.append(message["params"])
            elif message.get("method") == "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"])
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            data = self._process.stdout.read1(1 << 20)
            assert data, "Chromium has ended"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
