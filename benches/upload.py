"""A 2 GB resumable upload that a kill interrupts."""

import hashlib
import subprocess
import time

from rig import Daemon, report, scratch

ROUTE = "/1/media/resumable"

if __name__ == "__main__":
    with scratch() as folder, Daemon(folder) as daemon:
        second, clip = folder / "second.mp4", folder / "clip.mp4"
        noise = (
            "-f lavfi -i color=gray:s=1280x720:d=1,noise=alls=100:allf=t -qp 0 -preset ultrafast"
        )
        subprocess.run(["ffmpeg", "-v", "error", *noise.split(), second], check=True)
        loop = ["-stream_loop", str(2_000_000_000 // second.stat().st_size), "-i", str(second)]
        subprocess.run(["ffmpeg", "-v", "error", *loop, "-c", "copy", clip], check=True)
        with clip.open("rb") as file:
            md5 = hashlib.file_digest(file, "md5").hexdigest()
            report("MB at rest", f"{daemon.megabytes():.0f}")
            started, size = time.monotonic(), clip.stat().st_size
            start = daemon.post(
                ROUTE, json={"upload_phase": "start", "file_size": size, "md5": md5}
            )
            session = {"upload_session_id": start["upload_session_id"]}
            file.seek(0)
            for number, chunk in enumerate(iter(lambda: file.read(start["chunk_size"]), b""), 1):
                fields = {"upload_phase": "transfer", "video_file_chunk_no": number, **session}
                daemon.post(ROUTE, data=fields, files={"file": chunk})
                if number == 100:
                    report("peak MB after 100 chunks, then killed", f"{daemon.megabytes():.0f}")
                    daemon.kill()
                    daemon.start()
        assert daemon.post(ROUTE, json={"upload_phase": "finish", **session})["md5"] == md5
        report(f"peak MB when all {size / 1e9:.2f} GB are in", f"{daemon.megabytes():.0f}")
        report("seconds", f"{time.monotonic() - started:.0f}")
