"""Half an hour of pictures under a small budget, with the broker away for the middle third."""

import os
import time
from pathlib import Path

from rig import Daemon, broker, busy_frames, report, scratch, sync_config

MINUTES, PER_SECOND = 30, 5
BUDGET = "confirm = 'broker'\n[retention]\nmax_size = '50 MB'\nmax_records = 10000\n"


def megabytes_in(folder: Path) -> float:
    total = 0
    for parent, _, names in os.walk(folder):
        paths = (Path(parent, name) for name in names)
        total += sum(path.stat().st_blocks * 512 for path in paths if path.exists())
    return total / 1e6


if __name__ == "__main__":
    with (
        scratch() as folder,
        broker(folder) as mosquitto,
        Daemon(folder, sync_config(mosquitto.port, "soak", BUDGET)) as daemon,
    ):
        frames, started = [it.read_bytes() for it in busy_frames(folder)], time.monotonic()
        for minute in range(1, MINUTES + 1):
            for number in range((minute - 1) * 60 * PER_SECOND, minute * 60 * PER_SECOND):
                time.sleep(max(0, started + number / PER_SECOND - time.monotonic()))
                route = "/1/process/camera" if number % 2 else "/1/subjects/camera/media"
                daemon.post(route, content=frames[number % len(frames)])
            descriptors = len(os.listdir(f"/proc/{daemon.process.pid}/fd"))
            parts = (
                f"{it} {megabytes_in(daemon.data / it):.0f}" for it in ("media", "journal", "index")
            )
            resident = f"{daemon.megabytes('VmRSS'):.0f} MB resident, {descriptors} descriptors"
            report(f"minute {minute}: {resident}", f"MB of {', '.join(parts)}")
            if minute == MINUTES // 3:
                mosquitto.kill()
            elif minute == MINUTES * 2 // 3:
                mosquitto.start()
        report("retention", str(daemon.get("/1/status")["retention"]))
