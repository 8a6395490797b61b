#!/usr/bin/env python3
"""Stands between twillfs and an S3 server on loopback, and counts, delays or spoils the requests.

GET /-/ gives the counts, and GET /-/NAME=VALUE changes a setting.
"""

import argparse
import collections
import contextlib
import http.client
import json
import random
import socket
import ssl
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

FAULTS = ["throttle", "error", "hang up", "cut the request", "lose the answer", "cut the answer"]
settings = {"delay_ms": "0", "fault_share": "0", "refuse_with": "", "refuse_only": "", "ignore_conditions": ""}
counts: collections.Counter[str] = collections.Counter()


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server_port = 0

    def log_message(self, format: str, *args: object) -> None:
        pass

    def answer(self, status: int, body: bytes, headers: list[tuple[str, str]], sent: int | None = None) -> None:
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        if not any(name.lower() == "content-length" for name, _ in headers):
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body if sent is None else body[:sent])

    def refuse(self, status: int, code: str) -> None:
        # Real servers quote the request, and so its key.
        self.answer(status, f"<Error><Code>{code}</Code>{self.headers['Authorization']}</Error>".encode(), [])

    def forward(self, body: bytes, fault: str) -> None:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.server_port)) as server:
            server.putrequest(self.command, self.path, skip_host=True, skip_accept_encoding=True)
            for name, value in self.headers.items():
                server.putheader(name, value)
            if fault == "cut the request":
                server.endheaders(body[: random.choice([0, len(body) // 2])])
                return
            server.endheaders(body)
            found = server.getresponse()
            content = found.read()
        if found.status == 412 and settings["ignore_conditions"]:
            self.answer(200, b"", [("ETag", '"0"')])
        elif fault != "lose the answer":
            self.answer(found.status, content, found.getheaders(), len(content) // 2 if fault else None)

    def relay(self) -> None:
        if self.path.startswith("/-/"):
            name, _, value = self.path[3:].partition("=")
            settings[name] = value
            self.answer(200, json.dumps(counts).encode(), [])
            return
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        counts.update([self.command, "all"])
        time.sleep(float(settings["delay_ms"]) / 1000)
        fault = random.choice(FAULTS) if random.random() < float(settings["fault_share"]) else ""
        self.close_connection = bool(fault)
        is_refused = settings["refuse_with"] and settings["refuse_only"] in ("", self.command)
        if is_refused or "Credential=twill/" not in self.headers.get("Authorization", ""):
            self.refuse(403, settings["refuse_with"] or "InvalidAccessKeyId")
        elif fault in ("throttle", "error"):
            self.refuse(*((503, "SlowDown") if fault == "throttle" else (500, "InternalError")))
        elif fault != "hang up":
            self.forward(body, fault)

    do_DELETE = do_GET = do_HEAD = do_POST = do_PUT = relay


class Listener(ThreadingHTTPServer):
    request_queue_size = socket.SOMAXCONN

    def handle_error(self, request: object, client_address: object) -> None:
        """Either side may go away at any time."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("server_port", type=int)
    parser.add_argument("--certificate", help="speak TLS, with the key and the certificate in this file")
    arguments = parser.parse_args()
    Relay.server_port = arguments.server_port
    listener = Listener(("127.0.0.1", arguments.port), Relay)
    if arguments.certificate:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(arguments.certificate)
        listener.socket = context.wrap_socket(listener.socket, server_side=True)
    listener.serve_forever()


if __name__ == "__main__":
    main()
