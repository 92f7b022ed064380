"""TLS on loopback in front of a plain server: tls_front.py PORT HOST:PORT CERTIFICATE VERSION."""

import asyncio
import ssl
import sys

port, target, certificate, version = sys.argv[1:]
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(f"{certificate}.pem", f"{certificate}.key")
context.minimum_version = context.maximum_version = ssl.TLSVersion[version]


async def copy(reader, writer):
    try:
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    finally:
        writer.close()


async def pass_on(reader, writer):
    far_reader, far_writer = await asyncio.open_connection(*target.split(":"))
    await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


async def serve():
    server = await asyncio.start_server(pass_on, "127.0.0.1", port, ssl=context)
    await server.serve_forever()


asyncio.run(serve())
