"""What the benchmarks share. Every server that they start listens on loopback."""

import itertools
import json
import os
import re
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import cv2
import httpx
import numpy as np

CAMGATE = os.environ["CAMGATE"]
ASSETS = Path(os.environ["CAMGATE_ASSETS"])
TEST_DATA = Path(os.environ["CAMGATE_TEST_DATA"]) if "CAMGATE_TEST_DATA" in os.environ else None
HERE = Path(__file__).parent
KEY = "the-key-of-the-benchmarks"

_ports = itertools.count(21000 + os.getpid() % 20 * 400)
_no_tls = httpx.create_ssl_context(verify=False)


def free_port() -> int:
    return next(port for port in _ports if not is_listening(port))


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(holds: Callable[[], object], every: float = 0.01) -> float:
    """Returns how many seconds that took."""
    started = time.monotonic()
    while not holds():
        assert time.monotonic() - started < 1200, "gave up waiting"
        time.sleep(every)
    return time.monotonic() - started


def report(measure: str, figure: str) -> None:
    print(f"{measure:<58} {figure}", flush=True)


@contextmanager
def scratch() -> Iterator[Path]:
    """On the disk of the build, since /tmp may be memory, where a sync costs nothing."""
    with tempfile.TemporaryDirectory(dir=Path(CAMGATE).parent) as folder:
        yield Path(folder)


class Server:
    def __init__(self, command: Sequence[str], port: int, **options: Any) -> None:
        self.command, self.port, self.options = command, port, options
        self.url = f"http://127.0.0.1:{port}"

    def start(self) -> float:
        self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, **self.options)
        seconds = wait_until(lambda: is_listening(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, f"{self.command} exited"
        return seconds

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def proc(self, file: str, field: str) -> int:
        found = re.search(
            rf"{field}:\s+(\d+)", Path(f"/proc/{self.process.pid}/{file}").read_text()
        )
        assert found
        return int(found[1])

    def cpu_seconds(self) -> float:
        times = Path(f"/proc/{self.process.pid}/stat").read_text().split()[13:15]
        return sum(map(int, times)) / os.sysconf("SC_CLK_TCK")

    def megabytes(self, field: str = "VmHWM") -> float:
        return self.proc("status", field) * 1024 / 1e6


class Daemon(Server):
    def __init__(self, folder: Path, config: str = "", role: str = "serve") -> None:
        port = free_port()
        self.data, self.config = folder / f"data-{port}", folder / f"{port}.toml"
        self.config.write_text(config)
        flags = [f"--config={self.config}", f"--data-dir={self.data}", f"--listen=127.0.0.1:{port}"]
        variables = {"CAMGATE_LOG": "camgate=error", **os.environ, "CAMGATE_ADMIN_KEY": KEY}
        super().__init__([CAMGATE, role, *flags], port, env=variables)
        self.http = httpx.Client(
            base_url=self.url, auth=("", KEY), timeout=1200, trust_env=False, verify=_no_tls
        )

    def get(self, path: str) -> Any:
        return self.http.get(path).raise_for_status().json()

    def post(self, path: str, **body: Any) -> Any:
        return self.http.post(path, **body).raise_for_status().json()

    def is_synced(self) -> bool:
        sync = self.get("/1/status")["sync"]
        return bool(sync["backlog_events"] + sync["backlog_files"] == 0)

    def finish_work(self) -> None:
        wait_until(lambda: self.get("/1/status")["pending_captures"] == 0, 0.1)


def baseline(folder: Path) -> Server:
    port, store = free_port(), folder / "baseline"
    store.mkdir()
    uvicorn = [sys.executable, "-m", "uvicorn", "baseline:app", f"--port={port}"]
    variables = {**os.environ, "MODEL": str(ASSETS / "models/yolox_nano.onnx"), "STORE": str(store)}
    return Server([*uvicorn, "--log-level=error"], port, cwd=HERE, env=variables)


def cpu_milliseconds(server: Server, work: Callable[[], object]) -> float:
    """The processor time that `server` takes for `work`, and for any queue that it leaves."""
    before = server.cpu_seconds()
    work()
    if isinstance(server, Daemon):
        server.finish_work()
    return (server.cpu_seconds() - before) * 1e3


def command_milliseconds(command: Iterable[str | Path]) -> float:
    """Its own processor time."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    variables = {**os.environ, "CAMGATE_ADMIN_KEY": KEY}
    subprocess.run(list(command), check=True, stdout=subprocess.DEVNULL, env=variables)
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) * 1e3


@dataclass
class Load:
    served: int
    failed: int
    seconds: float
    median_ms: float

    @property
    def rate(self) -> float:
        return self.served / self.seconds


def load(
    url: str, pictures: Sequence[Path], connections: int, seconds: int, **settings: str
) -> Load:
    """`settings` are the variables that load.lua reads."""
    wrk = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=30s"]
    wrk += ["-H", f"Authorization: Bearer {KEY}", "-s", str(HERE / "load.lua"), url, "--"]
    output = subprocess.check_output([*wrk, *pictures], env={**os.environ, **settings}, text=True)
    return Load(**json.loads(output.splitlines()[-1]))


def montages(width: int, height: int) -> Iterator[cv2.typing.MatLike]:
    """Photos side by side at about their own size: COCO's if the test data is there."""
    source = TEST_DATA / "coco/images" if TEST_DATA else ASSETS / "samples"
    photos = (np.asarray(cv2.imread(str(it))) for it in itertools.cycle(sorted(source.iterdir())))
    across, down = max(round(width / 640), 1), max(round(height / 540), 1)
    tile = (-(-width // across), -(-height // down))

    def row() -> cv2.typing.MatLike:
        some = itertools.islice(photos, across)
        return np.hstack([cv2.resize(it, tile, interpolation=cv2.INTER_CUBIC) for it in some])

    while True:
        yield np.vstack([row() for _ in range(down)])[:height, :width]


def busy_frames(folder: Path, width: int = 1920, height: int = 1080) -> list[Path]:
    """Eight JPEGs."""
    paths = [folder / f"frame-{width}-{number}.jpg" for number in range(8)]
    for path, frame in zip(paths, montages(width, height), strict=False):
        cv2.imwrite(str(path), frame, [cv2.IMWRITE_JPEG_QUALITY, 85])
    return paths


def tiny_picture(folder: Path) -> Path:
    cv2.imwrite(str(folder / "tiny.jpg"), np.zeros((16, 16, 3), np.uint8))
    return folder / "tiny.jpg"


def broker(folder: Path) -> Server:
    port = free_port()
    lines = ["user root", f"listener {port} 127.0.0.1", "allow_anonymous true", "log_dest none"]
    (folder / "mosquitto.conf").write_text("\n".join([*lines, "message_size_limit 131072\n"]))
    command = ["/usr/sbin/mosquitto", "-c", str(folder / "mosquitto.conf")]
    return Server(command, port, stderr=subprocess.DEVNULL)


def sync_config(port: int, gateway: str, more: str = "") -> str:
    ids = f"tenant_id = 'bench'\ngateway_id = '{gateway}'"
    return f"[sync]\nbroker = 'mqtt://127.0.0.1:{port}'\n{ids}\n{more}"
