"""Pictures a second, latency and memory against the baseline, and behaviour under overload."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from rig import Daemon, Server, baseline, busy_frames, load, report, scratch

ROUTE = "/1/process/camera"
ROUNDS = 5


def compare(ours: Daemon, theirs: Server, frames: list[Path]) -> None:
    """The two take turns, because a machine's speed drifts."""
    for connections, seconds in ((8, 6), (1, 3)):
        rounds = [
            [load(it.url + ROUTE, frames, connections, seconds) for it in (ours, theirs)]
            for _ in range(ROUNDS + 1)
        ][1:]
        assert not any(it.failed for pair in rounds for it in pair)
        pairs = [[it.rate if connections > 1 else it.median_ms for it in pair] for pair in rounds]
        (a, b), ratios = map(median, zip(*pairs, strict=True)), sorted(a / b for a, b in pairs)
        report(
            "pictures a second, 8 connections" if connections > 1 else "median ms, 1 connection",
            f"{a:.1f} against {b:.1f}: {median(ratios):.2f}x ({ratios[0]:.2f} to {ratios[-1]:.2f})",
        )
        report("peak MB so far", f"{ours.megabytes():.0f} against {theirs.megabytes():.0f}")
    status = ours.get("/1/status")
    written, size = ours.proc("io", "write_bytes"), status["media_bytes"]
    report("kB written for each picture", f"{written / status['media'] / 1e3:.0f}")
    report("kB in each picture", f"{size / status['media'] / 1e3:.0f}")
    report("detections in each picture", f"{status['detections'] / status['media']:.1f}")


def beside_a_busy_core(ours: Daemon, folder: Path, frames: list[Path]) -> None:
    """Latency while another program takes a core, against a camgate that has only one thread."""
    with Daemon(folder, "[inference]\nworkers = 1") as single:
        hog = subprocess.Popen([sys.executable, "-c", "while True: pass"])
        try:
            rounds = [
                [load(it.url + ROUTE, frames, 1, 3).median_ms for it in (ours, single)]
                for _ in range(ROUNDS + 1)
            ][1:]
        finally:
            hog.kill()
    a, b = map(median, zip(*rounds, strict=True))
    ratio = median(a / b for a, b in rounds)
    report("median ms beside a busy core, against one thread", f"{a:.1f}, {b:.1f}: {ratio:.2f}x")


def overload(ours: Daemon, frames: list[Path], connections: int) -> None:
    """Clients that ignore `Retry-After`, and share the processor with the daemon."""
    peak = load(ours.url + ROUTE, frames, 8, 6)
    with ThreadPoolExecutor() as pool:
        flooding = pool.submit(load, ours.url + ROUTE, frames, connections, 10, FLOOD="1")
        time.sleep(2)
        replies = [ours.http.post(ROUTE, content=b"") for _ in range(40)]
        health = [ours.http.get("/healthz").raise_for_status() for _ in range(40)]
        flood = flooding.result()
    time.sleep(2)
    offered = (flood.served + flood.failed) / flood.seconds / peak.rate
    name = f"{connections} connections"
    report(
        f"{name}: offered, served against peak", f"{offered:.1f}x, {flood.rate / peak.rate:.2f}x"
    )
    groups = ([it for it in replies if it.status_code == 429], health)
    times = (median(it.elapsed.total_seconds() * 1e3 for it in group) for group in groups)
    report(f"{name}: median ms for a 429, for /healthz", ", ".join(f"{it:.1f}" for it in times))


if __name__ == "__main__":
    with scratch() as folder, Daemon(folder) as ours, baseline(folder) as theirs:
        frames = busy_frames(folder)
        compare(ours, theirs, frames)
        beside_a_busy_core(ours, folder, frames)
        for connections in (80, 256):
            overload(ours, frames, connections)
