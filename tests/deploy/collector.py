"""An OTLP/gRPC receiver that shares no code with the exporter."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as messages
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as service
from opentelemetry.proto.common.v1.common_pb2 import KeyValue

from tools import Json, wait_for


@dataclass
class Span:
    service: str
    name: str
    trace: str
    id: str
    parent: str
    attributes: Json
    linked_traces: list[str]
    start_ns: int
    end_ns: int


def as_dict(pairs: list[KeyValue]) -> Json:
    return {pair.key: pair.value.ListFields()[0][1] for pair in pairs}


class Collector:
    """Keeps every span. A stalled one takes calls and does not answer them."""

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        stalled: bool = False,
        key_and_certificate: tuple[bytes, bytes] | None = None,
    ) -> None:
        self.spans: list[Span] = []
        self._may_answer = threading.Event()
        if not stalled:
            self._may_answer.set()
        self._server = grpc.server(ThreadPoolExecutor(16))
        service.add_TraceServiceServicer_to_server(self, self._server)
        if key_and_certificate:
            tls = grpc.ssl_server_credentials([key_and_certificate])
            self.url = f"https://{host}:{self._server.add_secure_port(f'{host}:{port}', tls)}"
        else:
            self.url = f"http://{host}:{self._server.add_insecure_port(f'{host}:{port}')}"

    def __enter__(self) -> Self:
        self._server.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._may_answer.set()
        self._server.stop(None).wait()

    def Export(
        self, request: messages.ExportTraceServiceRequest, _: grpc.ServicerContext
    ) -> messages.ExportTraceServiceResponse:
        self.spans.extend(
            Span(
                as_dict(list(batch.resource.attributes))["service.name"],
                span.name,
                span.trace_id.hex(),
                span.span_id.hex(),
                span.parent_span_id.hex(),
                as_dict(list(span.attributes)),
                [link.trace_id.hex() for link in span.links],
                span.start_time_unix_nano,
                span.end_time_unix_nano,
            )
            for batch in request.resource_spans
            for scope in batch.scope_spans
            for span in scope.spans
        )
        self._may_answer.wait()
        return messages.ExportTraceServiceResponse()

    def trace(self, trace_id: str) -> list[Span]:
        return [span for span in self.spans if span.trace == trace_id]

    def wait_for_nodes(self, trace_id: str, nodes: list[str]) -> None:
        services = {f"asymbft-{node}" for node in nodes}
        wait_for(
            f"spans of {nodes}", lambda: services <= {span.service for span in self.trace(trace_id)}
        )
