"""An S3 server on loopback, behind a proxy that can misbehave.

The command gets an environment of its own, with static keys, and with every endpoint on loopback.
"""

import contextlib
import http.client
import http.server
import json
import os
import socket
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

PROGRAMS = Path(sys.executable).parent
WEED = os.environ.get("HASHKV_TEST_WEED")
KEYS = {"AWS_ACCESS_KEY_ID": "testing", "AWS_SECRET_ACCESS_KEY": "testing"}


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def free_ports(count):
    with contextlib.ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [listener.getsockname()[1] for listener in listeners]


def send(port, method, path, body=b"", headers=None):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as server:
        server.request(method, path, body, headers or {})
        reply = server.getresponse()
        return reply.status, reply.getheaders(), reply.read()


def send_signed(port, method, path):
    request = AWSRequest(method, f"http://127.0.0.1:{port}{path}")
    S3SigV4Auth(Credentials(*KEYS.values()), "s3", "us-east-1").add_auth(request)
    return send(port, method, path, headers=dict(request.headers))[0]


def seaweedfs_command(folder, ports):
    names = [
        f"-{part}.port{kind}"
        for part in ["s3", "master", "volume", "filer"]
        for kind in ["", ".grpc"]
    ]
    flags = [f"{name}={port}" for name, port in zip(names, ports, strict=True)]
    return [
        *(WEED, "server", "-s3", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=200"),
        *("-s3.port.iceberg=0", *flags),
    ]


@pytest.fixture(scope="session")
def server_port(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    ports = free_ports(8)
    if WEED:
        command = seaweedfs_command(folder, ports)
    else:
        command = [PROGRAMS / "moto_server", "--host", "127.0.0.1", "--port", str(ports[0])]
    environment = {"HOME": str(folder), "AWS_EC2_METADATA_DISABLED": "true", **KEYS}

    def has_bucket():
        with contextlib.suppress(OSError):
            return send_signed(ports[0], "PUT", "/backups") == 200

    with (
        open(folder / "log", "wb") as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log) as server,
    ):
        try:
            wait_until(has_bucket)
            yield ports[0]
        finally:
            server.kill()


class Handler(http.server.BaseHTTPRequestHandler):
    """Passes a request on, unless the proxy's `fault` function names a way to misbehave."""

    def handle_request(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        proxy.requests.append(f"{self.command} {self.path}")
        if self.path.startswith("/latest/"):
            return self.answer(200, [], self.metadata())
        fault = proxy.fault(self)
        if isinstance(fault, int):
            return self.answer(fault, [], b"<Error><Code>Injected</Code></Error>")
        if fault == "stall":
            return time.sleep(1.5)
        path = self.path
        # One name on each page makes every listing a paged one. Only SeaweedFS checks signatures.
        if "list-type=2" in path and not WEED:
            path += "&max-keys=1"
        reply = send(proxy.upstream, self.command, path, body, dict(self.headers))
        if fault == "ignore condition" and reply[0] == 412:
            reply = (200, [], b"")
        # moto fails if a multipart upload is completed twice, so that answer is never lost.
        if self.command == "POST":
            fault = None
        if fault != "lose answer":
            self.answer(*reply, is_cut_short=fault == "cut short")

    do_GET = do_PUT = do_POST = do_DELETE = handle_request  # noqa: N815

    def metadata(self):
        if self.path.endswith("/token"):
            return b"a-token"
        assert self.headers["x-aws-ec2-metadata-token"] == "a-token"
        keys = {"AccessKeyId": "from-role", "SecretAccessKey": "secret", "Token": "temporary"}
        return json.dumps(keys).encode() if self.path.endswith("/a-role") else b"a-role\n"

    def answer(self, status, headers, body, is_cut_short=False):
        self.send_response(status)
        for name, text in headers:
            if name.lower() in {"etag", "content-range"}:
                self.send_header(name, text)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write(body[: len(body) // 2] if is_cut_short else body)

    def log_message(self, *arguments):
        pass


class Site:
    """A folder for stores, and a prefix of its own in the bucket."""

    def __init__(self, folder, proxy, stack):
        self.folder = folder
        self.proxy = proxy
        self.stack = stack
        self.path = f"/backups/{uuid.uuid4().hex}"
        self.target = f"s3:/{self.path}"
        endpoint = f"http://127.0.0.1:{proxy.server_port}"
        self.environment = {
            **KEYS,
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_EC2_METADATA_SERVICE_ENDPOINT": endpoint,
        }

    def run(self, *arguments):
        command = [PROGRAMS / "hashkv", *arguments]
        return subprocess.run(
            command,
            cwd=self.folder,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )

    def start(self, *arguments):
        """Returns the process, and a function that returns what it has reported so far."""
        log = self.folder / f"log-{uuid.uuid4().hex}"
        process = subprocess.Popen(
            [PROGRAMS / "hashkv", *arguments],
            cwd=self.folder,
            env=self.environment,
            stderr=self.stack.enter_context(log.open("wb")),
        )
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process, log.read_text

    def wait_for_no_lag(self, store):
        arguments = ["replica", self.target, "--store", store, "--format", "json", "--timeout=1s"]
        wait_until(lambda: '"lag_ms":0}' in self.run(*arguments).stdout)


@pytest.fixture
def site(tmp_path, server_port):
    with contextlib.ExitStack() as stack:
        proxy = stack.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        proxy.upstream = server_port
        proxy.requests = []
        proxy.fault = lambda request: None
        threading.Thread(target=proxy.serve_forever, args=[0.02], daemon=True).start()
        stack.callback(proxy.shutdown)
        yield Site(tmp_path, proxy, stack)
