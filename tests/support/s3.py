"""A real S3 server on loopback, behind a relay that can drop connections. Nothing here can reach another host."""

import os
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from select import select

import boto3
import fsspec.config
import pytest
from moto.server import ThreadedMotoServer
from s3fs import S3FileSystem


class Relay(socketserver.ThreadingTCPServer):
    """Passes bytes on. It cuts the next `drops` requests that hold `dropping`, halfway through their answer."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.drops, self.dropping, self.requests = port, 0, b"GET", []

    def finish_request(self, client, address):
        cutting = False
        with socket.create_connection(("127.0.0.1", self.port)) as server, suppress(OSError):
            while data := (ready := select([client, server], [], [])[0][0]).recv(2**16):
                if ready is server and cutting:
                    client.sendall(data[: len(data) // 2])
                    return
                if ready is client and data.startswith((b"GET ", b"PUT ", b"HEAD ", b"DELETE ")):
                    self.requests.append(line := data.partition(b"\r\n")[0])
                    cutting = self.drops > 0 and self.dropping in line
                    self.drops -= cutting
                (server if ready is client else client).sendall(data)


class Store:
    def __init__(self, client, relay):
        self.client, self.relay = client, relay

    def put(self, key, content):
        self.client.put_object(Bucket="plant", Key=key, Body=content)

    def upload(self, folder, prefix):
        for path in sorted(folder.rglob("*")):
            if path.is_file():
                self.put(f"{prefix}/{path.relative_to(folder).as_posix()}", path.read_bytes())
        return f"s3://plant/{prefix}"

    def get(self, key):
        return self.client.get_object(Bucket="plant", Key=key)["Body"].read()

    def keys(self, prefix):
        return [each["Key"] for each in self.client.list_objects_v2(Bucket="plant", Prefix=prefix).get("Contents", [])]


@contextmanager
def serving():
    """Yields a store with the empty bucket "plant", to which s3:// addresses lead."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.upper().startswith(("AWS_", "FSSPEC_", "BOTO_"))]:
            patch.delenv(name)
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        relay = Relay(server.get_host_and_port()[1])
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.server_address[1]}",
            "AWS_ACCESS_KEY_ID": "made-up",
            "AWS_SECRET_ACCESS_KEY": "made-up",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",  # so that the retries under test are ours
            "NO_PROXY": "127.0.0.1",
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": settings["AWS_ENDPOINT_URL"]})
        patch.setattr(S3FileSystem, "retries", 1)
        client = boto3.Session().client("s3", endpoint_url=f"http://127.0.0.1:{relay.port}")
        client.create_bucket(Bucket="plant")
        try:
            yield Store(client, relay)
        finally:
            S3FileSystem.clear_instance_cache()
            relay.shutdown()
            relay.server_close()
            server.stop()
