"""Runs schemathesis against the OpenAPI document of a server that this program starts.

usage: fuzz_api.py PLAIT_BINARY [SCHEMATHESIS_OPTION...]
"""

import json
import re
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path
from typing import Any

NAME = "fuzz"
# No 500, and every reply as the document describes it. A request that fits the document may still
# be refused, since the document does not describe the query languages.
SETTINGS = """
[checks]
enabled = false
not_a_server_error = { enabled = true, expected-statuses = ["2xx", "3xx", "4xx", "503", "504"] }
status_code_conformance.enabled = true
content_type_conformance.enabled = true
response_headers_conformance.enabled = true
response_schema_conformance.enabled = true
"""
RECORDS = [
    ("PUT", f"collections/{NAME}/docs/{NAME}", {"n": 1, "list": [1, {"a": None}]}),
    ("PATCH", f"tables/{NAME}/rows/{NAME}", {NAME: {NAME: 1}}),
    ("POST", f"graphs/{NAME}/cypher", {"statement": "CREATE (:A {n: 1})-[:R]->(:B)"}),
]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def is_left_out(method: str, path: str) -> bool:
    """Whether the route would end or lock the server under test, or never ends itself."""
    changes_cluster = method != "get" and path.startswith(("/v1/cluster", "/v1/tokens"))
    return changes_cluster or path.startswith("/debug/") or path.endswith("/changes")


def fetch_document(url: str) -> dict[str, Any]:
    with DIRECT.open(f"{url}/openapi.json") as reply:
        document: dict[str, Any] = json.load(reply)
    for path, operations in document["paths"].items():
        for method in [method for method in operations if is_left_out(method, path)]:
            del operations[method]
    # An export breaks off at its deadline, which schemathesis takes for a crash.
    document["components"]["parameters"]["timeout_ms"]["schema"]["minimum"] = 10_000
    return document


def aim_at_handlers(document: dict[str, Any]) -> None:
    """Random names, timestamps and transactions are refused before any handler sees the rest."""
    for path, operations in document["paths"].items():
        if path.endswith("{name}"):
            operations.pop("delete", None)
        for operation in operations.values():
            own = [one for one in operation["parameters"] if "$ref" not in one]
            operation["parameters"] = [one for one in own if one["name"] != "cursor"]
            for parameter in own:
                if parameter["in"] == "path":
                    is_text = parameter["schema"].get("type") == "string"
                    parameter["schema"]["enum"] = [NAME, "0", "1"] if is_text else [0, 1, 2]
                    if parameter["name"] == "name":
                        parameter["schema"]["enum"] = [NAME]


def run(url: str, document: dict[str, Any], folder: Path, options: list[str]) -> bool:
    for method, path, body in RECORDS:
        request = urllib.request.Request(f"{url}/v1/{path}", json.dumps(body).encode())
        request.method = method
        DIRECT.open(request).close()
    (folder / "openapi.json").write_text(json.dumps(document))
    (folder / "schemathesis.toml").write_text(SETTINGS)
    command = ["schemathesis", "run", "openapi.json", "--url", url, "--max-redirects=0"]
    command += ["--phases=coverage,fuzzing", "--suppress-health-check=all", "--warnings=off"]
    command += ["--request-timeout=30", *options]
    return subprocess.run(command, cwd=folder, check=False).returncode == 0


def run_on_new_server(binary: str, options: list[str], is_aimed: bool) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = [binary, "serve", "--data", f"{folder}/data", "--listen=127.0.0.1:0"]
        command.append("--stop-with-stdin")
        # With no other variable, and so no fetch_hosts, the server asks nothing of any other.
        quiet, pipe = {"PLAIT_LOG": "error"}, subprocess.PIPE
        with subprocess.Popen(command, env=quiet, stdin=pipe, stdout=pipe, text=True) as server:
            try:
                assert server.stdout is not None
                serving = re.search(r"http://\S+", server.stdout.readline())
                assert serving is not None, "the server did not start"
                document = fetch_document(serving[0])
                if is_aimed:
                    aim_at_handlers(document)
                return run(serving[0], document, folder, options) and server.poll() is None
            finally:
                server.kill()


if __name__ == "__main__":
    outcomes = [run_on_new_server(sys.argv[1], sys.argv[2:], aimed) for aimed in (True, False)]
    sys.exit(0 if all(outcomes) else 1)
