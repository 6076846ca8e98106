"""Grids and agents for tests, always on real loopback sockets."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import httpx

from equivar.client import GridClient
from equivar.client.http import Service
from equivar.client.link import Link
from equivar.study.load import BUILTIN_STUDY
from equivar.web.bind import LOOPBACK, listen, local_url
from equivar.web.credentials import bearer
from equivar.wire.agent import Join
from equivar_agent.agent import CurveAgent
from equivar_agent.curves import BundleCache
from equivar_grid.app import Server
from equivar_grid.service import GridService, Options

DERS = ("pv740", "pv736", "pv722", "pv725", "pv731")
EVENING = 1140


def free_port():
    with listen(LOOPBACK, 0) as listener:
        return listener.getsockname()[1]


class Trainer:
    """Serves bundles' files at the trainer's paths."""

    def __init__(self, folder):
        self._bundles = folder / "v1" / "bundles"
        handler = partial(SimpleHTTPRequestHandler, directory=folder)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,)).start()

    def publish(self, bundle):
        for name in bundle.manifest.id, "current":
            bundle.save(self._bundles / name / "files")
        return self._bundles / bundle.manifest.id / "files"

    def stop(self):
        self._server.shutdown()
        self._server.server_close()


class Rig(ExitStack):
    """Ends whatever it started."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.store = folder, folder / "runs.sqlite"

    def serve(self, study, **options):
        """A grid in a thread, paused unless said otherwise."""
        self.service = GridService(study, Options(self.store, **{"clock": "paused", **options}))
        server, listener = Server(self.service), listen(LOOPBACK, 0)
        self._connect(listener.getsockname()[1], options.get("token"))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        self.callback(thread.join)
        self.callback(setattr, server, "should_exit", True)
        return self.grid

    def follow(self, *ders, trainer=None, epsilon=None, transport="websocket"):
        """Equivar's own agent, in a thread."""
        join = Join(ders=ders, follows_bundle=True, epsilon=epsilon)
        link = Link(self.url, join, self.token, transport)
        sources = [Service(url, link.credential) for url in (trainer, self.url) if url]
        agent = CurveAgent(link, BundleCache(sources, ders), epsilon, force=False)
        running = self.enter_context(ThreadPoolExecutor(1)).submit(link.run, agent.respond)
        self.callback(link.stopping.set)
        return running

    def start_grid(self, *options, port=None):
        if port is None:
            self._connect(port := free_port(), None)
        self.port = port
        fixed = "--port", port, "--store", self.store, "--clock", "paused"
        return self.spawn("equivar_grid", *fixed, *options)

    def start_agent(self, der, *options):
        return self.spawn("equivar_agent", "--grid", self.url, "--der", der, *options)

    def spawn(self, module, *arguments):
        command = [sys.executable, "-m", module, *map(str, arguments)]
        log = self.enter_context((self.folder / f"{module}.log").open("a"))
        process = self.enter_context(subprocess.Popen(command, stderr=log))
        self.callback(process.send_signal, signal.SIGKILL)
        return process

    def log(self, module):
        return (self.folder / f"{module}.log").read_text()

    def write_study(self, addition):
        path = self.folder / "study.toml"
        path.write_text(BUILTIN_STUDY.read_text() + addition)
        return path

    def _connect(self, port, token):
        self.url, self.token = local_url(LOOPBACK, port), token
        self.grid = self.enter_context(GridClient(self.url, token))
        self.http = self.enter_context(
            httpx.Client(base_url=self.url, headers=bearer(token), timeout=60, verify=False)
        )
