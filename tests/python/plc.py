"""A PLC played by pymodbus, with a snapshot camera that shows whatever part it has put in place.

plc.py MODBUS_PORT CAMERA_PORT CYCLES GOOD.jpg BAD.jpg. It prints how many parts were good.
"""

import random
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from pymodbus.client import ModbusTcpClient

ENABLE, TRIGGER, ACK = 0, 1, 3
READY, TRIGGER_ACK, ONLINE, BUSY, COMPLETED, OVERRUN, VALID = 0, 1, 7, 8, 9, 10, 11
ERROR, PASS = 15, 20

modbus_port, camera_port, cycles = map(int, sys.argv[1:4])
pictures = {True: Path(sys.argv[4]).read_bytes(), False: Path(sys.argv[5]).read_bytes()}
is_good = True


class Camera(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        picture = pictures[is_good]
        # So that a picture of the last part is often still on its way when the trigger comes.
        time.sleep(0.005)
        self.send_response(200)
        self.send_header("Content-Length", str(len(picture)))
        self.end_headers()
        self.wfile.write(picture)

    def log_message(self, *_):
        pass


def wait_for(bit):
    deadline = time.monotonic() + 120
    while not (bits := plc.read_discrete_inputs(0, count=22, device_id=1).bits)[bit]:
        assert time.monotonic() < deadline, f"input {bit} was never set"
        time.sleep(0.003)
    return bits


camera = ThreadingHTTPServer(("127.0.0.1", camera_port), Camera)
threading.Thread(target=camera.serve_forever, daemon=True).start()
plc = ModbusTcpClient("127.0.0.1", port=modbus_port, timeout=120)
assert plc.connect()
plc.write_coil(ENABLE, True, device_id=1)
wait_for(ONLINE)

parts = random.Random(1)
good_parts = 0
for number in range(1, cycles + 1):
    wait_for(READY)
    is_good = parts.random() < 0.5
    good_parts += is_good
    plc.write_coils(TRIGGER, [True, False, False], device_id=1)
    bits = wait_for(VALID)
    read = plc.read_holding_registers if number % 2 else plc.read_input_registers
    code, _, shown_number, result, _, *words = read(7001, count=11, device_id=1).registers
    totals = [high << 16 | low for high, low in zip(words[::2], words[1::2], strict=True)]

    assert (code, shown_number, result) == (0, number, 1 if is_good else 2), (number, code, result)
    assert totals == [good_parts, number - good_parts, 0], (number, totals)
    assert (bits[PASS], bits[COMPLETED], bits[TRIGGER_ACK]) == (is_good, number % 2 == 1, True)
    assert not (bits[ERROR] or bits[OVERRUN] or bits[BUSY])
    plc.write_coils(TRIGGER, [False, False, True], device_id=1)
print(good_parts)
