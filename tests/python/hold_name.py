"""Defends a host name as Avahi does, in a network namespace: hold_name.py NAME ADDRESS..."""

import socket
import sys

from zeroconf import DNSAddress, DNSIncoming, DNSOutgoing

GROUP = ("224.0.0.251", 5353)
ANSWER, TYPE_A, UNIQUE_IN = 0x8400, 1, 0x8001

name, addresses = f"{sys.argv[1]}.local.", list(map(socket.inet_aton, sys.argv[2:]))
answer = DNSOutgoing(ANSWER)
for address in addresses:
    answer.add_answer_at_time(DNSAddress(name, TYPE_A, UNIQUE_IN, 120, address), 0)

with socket.socket(type=socket.SOCK_DGRAM) as port:
    port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    port.bind(("", GROUP[1]))
    membership = socket.inet_aton(GROUP[0]) + addresses[0]
    port.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    port.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, addresses[0])
    print("holding", flush=True)
    while True:
        message = DNSIncoming(port.recv(9000))
        if message.is_query() and any(question.name == name for question in message.questions):
            port.sendto(answer.packets()[0], GROUP)
