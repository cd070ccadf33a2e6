"""The same calls to one node through gRPC, HTTP and Python. Answers are in protobuf's JSON."""

import base64
import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from asymbft import CallError, Client
from tools import ENVIRONMENT, PATIENCE_SECONDS, Json


class Failure(Exception):
    """Its arguments are a code, in lower case and without underscores, and a message."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code.lower().replace("_", ""), message)


@contextmanager
def output_of(*command: str) -> Iterator[Iterator[str]]:
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes) as process:
        try:
            assert process.stdout
            yield process.stdout
        finally:
            process.kill()


def by_grpc(endpoint: str, method: str, request: Json) -> Iterator[Json]:
    options = ["-plaintext", "-emit-defaults", f"-max-time={PATIENCE_SECONDS}"]
    call = ["-d", json.dumps(request), endpoint, f"asymbft.v1.{method}"]
    with output_of("grpcurl", *options, *call) as lines:
        text = ""
        for line in lines:
            text += line
            if line in ("}\n", "{}\n"):
                yield json.loads(text)
                text = ""
    if refusal := re.search(r"Code: (\w+)\n *Message: (.*)", text):
        raise Failure(*refusal.groups())
    if text:
        raise Failure("unavailable", text)


def by_http(endpoint: str, method: str, request: Json) -> Iterator[Json]:
    options = ["--silent", "--show-error", "--no-buffer", "--max-time", str(PATIENCE_SECONDS)]
    call = ["--json", json.dumps(request), f"http://{endpoint}/asymbft.v1.{method}"]
    with output_of("curl", *options, *call) as lines:
        for line in lines:
            if line.startswith("curl: "):
                raise Failure("unavailable", line)
            answer = json.loads(line)
            if "code" in (error := answer.get("error", answer)):
                raise Failure(error["code"], error["message"])
            yield answer


def by_python(endpoint: str, method: str, request: Json) -> Iterator[Json]:
    try:
        with Client(endpoint, retry_for=0) as client:
            yield from _python(client, method.partition("/")[2], request)
    except CallError as error:
        raise Failure(error.code.name, error.message) from None


def _plain(message: Message) -> Json:
    return MessageToDict(message, always_print_fields_with_no_presence=True)


def _python(client: Client, rpc: str, request: Json) -> Iterator[Json]:
    match rpc:
        case "Propose":
            yield {"decision": _plain(client.propose(**request, timeout=PATIENCE_SECONDS))}
        case "GetDecision":
            yield _plain(client.progress(**request))
        case "Watch":
            yield from ({"decision": _plain(each)} for each in client.watch(**request))
        case "ListPending":
            yield {"votes": [_plain(vote) for vote in client.pending(**request)]}
        case "Submit":
            payload, entry_id = (base64.b64decode(request[key]) for key in ["payload", "id"])
            yield {"position": str(client.submit(payload, entry_id))}
        case "Subscribe":
            yield from ({"entries": [_plain(each)]} for each in client.subscribe(**request))
        case _:
            assert rpc == "ProveDecision"
            yield {"proof": json.loads(client.prove_decision(**request).to_json())}
