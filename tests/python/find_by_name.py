"""An independent mDNS client, to be run in a network namespace: find_by_name.py NAME [KEY PHOTO].

With a key, it resolves NAME.local, posts the photo there and prints what it learnt as JSON.
Without, it prints "added" when it sees the gateway's service and "removed" when that says goodbye.
"""

import json
import sys
import threading
from pathlib import Path

import httpx
from zeroconf import AddressResolver, ServiceBrowser, ServiceStateChange, Zeroconf


def resolve_and_post(zeroconf, name, key, photo):
    host = AddressResolver(f"{name}.local.")
    assert host.request(zeroconf, 5000), "no answer"
    addresses = host.parsed_addresses()
    kinds = ("_camgate._tcp.local.", "_http._tcp.local.")
    ports = [zeroconf.get_service_info(kind, f"{name}.{kind}").port for kind in kinds]
    url = f"http://{addresses[0]}:{ports[0]}/1/process/camera"
    reply = httpx.post(url, content=Path(photo).read_bytes(), auth=("", key), timeout=60).json()
    print(json.dumps([addresses, ports, reply["detections"][0]["subject_uid"]]))


def watch(zeroconf, wanted):
    gone = threading.Event()

    def changed(name, state_change, **_):
        if name.startswith(f"{wanted}.") and state_change is not ServiceStateChange.Updated:
            print(state_change.name.lower(), flush=True)
            if state_change is ServiceStateChange.Removed:
                gone.set()

    ServiceBrowser(zeroconf, "_camgate._tcp.local.", handlers=[changed])
    gone.wait(100)


with Zeroconf() as zeroconf:
    (resolve_and_post if len(sys.argv) > 2 else watch)(zeroconf, *sys.argv[1:])
