"""Generates the messages in `asymbft.v1`. The wheel's build does it, and so does running this."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

HERE = Path(__file__).parent
FOR_MEMBERS = {"dealer", "peer", "signing"}


def generate() -> str:
    """Returns the oldest version of protobuf that can load what was generated."""
    files = [path for path in (HERE / "proto").glob("*.proto") if path.stem not in FOR_MEMBERS]
    options = ["--proto_path=asymbft/v1=proto", "--python_out=src", "--pyi_out=src"]
    names = sorted(f"asymbft/v1/{path.name}" for path in files)
    protoc = [sys.executable, "-m", "grpc_tools.protoc"]
    subprocess.run([*protoc, *options, *names], cwd=HERE, check=True)
    generated = (HERE / "src/asymbft/v1/consensus_pb2.py").read_text()
    (version,) = re.findall(r"Protobuf Python Version: (\S+)", generated)
    return str(version)


class Messages(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data["dependencies"].append(f"protobuf>={generate()}")


if __name__ == "__main__":
    generate()
