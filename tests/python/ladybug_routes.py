"""Loads the air routes into ladybug, and times queries on them.

usage: ladybug_routes.py NODES_CSV EDGES_CSV QUERIES_JSON

QUERIES_JSON is {"statements": [...], "parameters": [{...}], "runs": N}. The output is one JSON
object, with each statement's rows for each set of parameters and the seconds of each timed run.
"""

import csv
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import ladybug

AIRPORT_COLUMNS = {
    "code:string": "code STRING PRIMARY KEY",
    "icao:string": "icao STRING",
    "desc:string": "description STRING",
    "region:string": "region STRING",
    "runways:int": "runways INT64",
    "longest:int": "longest INT64",
    "elev:int": "elev INT64",
    "country:string": "country STRING",
    "city:string": "city STRING",
    "lat:double": "lat DOUBLE",
    "lon:double": "lon DOUBLE",
}


def rows_with_label(path: str, label: str) -> list[dict[str, str]]:
    with Path(path).open(encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if row["~label"] == label]


def copy(connection: Any, table: str, rows: list[list[str]], folder: str) -> None:
    path = Path(folder, f"{table}.csv")
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    connection.execute(f"COPY {table} FROM '{path}' (HEADER=false, QUOTE='\"', ESCAPE='\"')")


def load(connection: Any, nodes: str, edges: str, folder: str) -> None:
    airports = rows_with_label(nodes, "airport")
    codes = {airport["~id"]: airport["code:string"] for airport in airports}
    routes = [
        [codes[route["~from"]], codes[route["~to"]], route["dist:int"]]
        for route in rows_with_label(edges, "route")
    ]
    connection.execute(f"CREATE NODE TABLE airport({', '.join(AIRPORT_COLUMNS.values())})")
    connection.execute("CREATE REL TABLE route(FROM airport TO airport, dist INT64)")
    columns = [[airport[column] for column in AIRPORT_COLUMNS] for airport in airports]
    copy(connection, "airport", columns, folder)
    copy(connection, "route", routes, folder)


def measure(
    connection: Any, statement: str, parameters: list[dict[str, str]], runs: int
) -> dict[str, Any]:
    answers = [connection.execute(statement, values).get_all() for values in parameters]
    seconds = []
    for values in parameters * runs:
        start = time.perf_counter()
        connection.execute(statement, values).get_all()
        seconds.append(time.perf_counter() - start)
    return {"answers": answers, "seconds": seconds}


def main() -> None:
    nodes, edges, text = sys.argv[1:]
    queries = json.loads(text)
    with tempfile.TemporaryDirectory() as folder:
        connection = ladybug.Connection(ladybug.Database(str(Path(folder, "routes"))))
        load(connection, nodes, edges, folder)
        results = [
            measure(connection, statement, queries["parameters"], queries["runs"])
            for statement in queries["statements"]
        ]
    json.dump({"version": ladybug.__version__, "results": results}, sys.stdout)


if __name__ == "__main__":
    main()
