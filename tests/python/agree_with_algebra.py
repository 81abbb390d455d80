"""Compares the answers to random queries with SPARQL's algebra, evaluated bottom-up as defined.

usage: agree_with_algebra.py SPARQL_URL SEED QUERIES

The planner passes bindings into patterns and reorders them, which is right only under conditions.
Few variables and deep nesting make those conditions matter in most of these queries.
"""

import random
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from urllib.error import HTTPError
from urllib.request import Request, urlopen

NODES = ["<urn:a>", "<urn:b>", "<urn:c>", "<urn:g>"]
ABSENT = "<urn:absent>"
PREDICATES = ["<urn:p>", "<urn:q>"]
GRAPHS = ["<urn:g>", "<urn:a>", "<urn:empty>"]
VARIABLES = ["?w", "?x", "?y", "?z"]
MAX_ROWS = 2000

Row = dict[str, str]
Graph = set[tuple[str, str, str]]
Pairs = set[tuple[str, str]]
# `None` is an error.
Condition = Callable[[Graph, Row], bool | None]


class TooManyRows(Exception):
    pass


@dataclass
class Pattern:
    text: str
    variables: set[str]
    solve: Callable[[Graph], list[Row]]


def merges(row: Row, others: list[Row]) -> list[Row]:
    return [row | other for other in others if all(row.get(k, v) == v for k, v in other.items())]


def join(left: list[Row], right: list[Row]) -> list[Row]:
    if len(left) * len(right) > 50 * MAX_ROWS:
        raise TooManyRows
    return [merged for row in left for merged in merges(row, right)]


def match(terms: list[str], tuples: set[tuple[str, ...]]) -> list[Row]:
    rows = []
    for values in tuples:
        row: Row = {}
        pairs = zip(terms, values, strict=True)
        if all((row.setdefault(t, v) if t[0] == "?" else t) == v for t, v in pairs):
            rows.append(row)
    return rows


def compose(left: Pairs, right: Pairs) -> Pairs:
    return {(a, d) for a, b in left for c, d in right if b == c}


def repeat(pairs: Pairs) -> Pairs:
    longer = pairs | compose(pairs, pairs)
    return pairs if longer == pairs else repeat(longer)


class Generator:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.choose = self.random.choice
        self.default = self.graph()
        self.named = {GRAPHS[0]: self.graph(), GRAPHS[1]: self.graph(), GRAPHS[2]: set()}

    def graph(self) -> Graph:
        choose = self.choose
        return {(choose(NODES), choose(PREDICATES), choose([*NODES, "1"])) for _ in range(8)}

    def term(self) -> str:
        return self.choose(VARIABLES * 5 + NODES + [ABSENT])

    def triple(self) -> Pattern:
        terms = [self.term(), self.choose(PREDICATES * 6 + VARIABLES[:1]), self.term()]
        return Pattern(" ".join(terms), set(terms) & set(VARIABLES), lambda g: match(terms, set(g)))

    def path(self) -> Pattern:
        ends, (p, q) = [self.term(), self.term()], self.random.sample(PREDICATES, 2)
        step = self.choose([p, f"^{p}", f"{p}/{q}", f"{p}|^{q}", f"!{p}", f"^({p}/{q}+)"])
        times = self.choose("*+?")

        def solve(graph: Graph) -> list[Row]:
            first, second = ({(s, o) for s, used, o in graph if used == one} for one in (p, q))
            pairs = {
                p: first,
                f"^{p}": {(o, s) for s, o in first},
                f"{p}/{q}": compose(first, second),
                f"{p}|^{q}": first | {(o, s) for s, o in second},
                f"!{p}": second,
                f"^({p}/{q}+)": {(o, s) for s, o in compose(first, repeat(second))},
            }[step]
            nodes = {node for s, _, o in graph for node in (s, o)} | (set(ends) - set(VARIABLES))
            itself = {(node, node) for node in nodes if times != "+"}
            return match(ends, set((pairs if times == "?" else repeat(pairs)) | itself))

        return Pattern(f"{ends[0]} ({step}){times} {ends[1]}", set(ends) & set(VARIABLES), solve)

    def values(self) -> Pattern:
        names, terms = self.random.sample(VARIABLES, 2), [*NODES, ABSENT, "UNDEF", "UNDEF"]
        table = [[self.choose(terms) for _ in names] for _ in range(3)]
        rows = [{k: v for k, v in zip(names, row, strict=True) if v != "UNDEF"} for row in table]
        text = " ".join(f"({' '.join(row)})" for row in table)
        return Pattern(f"VALUES ({' '.join(names)}) {{ {text} }}", set(names), lambda _: rows)

    def condition(self) -> tuple[str, Condition]:
        left, right, kind = self.choose(VARIABLES), self.term(), self.random.randrange(6)
        holds = self.random.random() < 0.5
        if kind == 0:
            return f"{'' if holds else '!'}BOUND({left})", lambda _, row: (left in row) == holds
        if kind == 1:
            (first, one), (second, other) = self.condition(), self.condition()
            return f"({first}) && ({second})", lambda g, row: one(g, row) and other(g, row)
        if kind == 2:
            inner = self.join(self.triple(), self.triple())
            text = f"{'' if holds else 'NOT '}EXISTS {{ {inner.text} }}"
            return text, lambda graph, row: bool(merges(row, inner.solve(graph))) == holds

        def compare(_: Graph, row: Row) -> bool | None:
            values = [row.get(term) if term[0] == "?" else term for term in (left, right)]
            return None if None in values else (values[0] == values[1]) == holds

        return f"{left} {'=' if holds else '!='} {right}", compare

    def join(self, left: Pattern, right: Pattern) -> Pattern:
        text, variables = f"{{ {left.text} }} {{ {right.text} }}", left.variables | right.variables
        return Pattern(text, variables, lambda graph: join(left.solve(graph), right.solve(graph)))

    def binary(self, left: Pattern, right: Pattern) -> Pattern:
        kind = self.choose(["", "", "UNION", "OPTIONAL", "OPTIONAL", "MINUS"])
        if not kind:
            return self.join(left, right)
        written, condition = self.choose([self.condition(), ("true", lambda *_: True)])

        def solve(graph: Graph) -> list[Row]:
            rows, others = left.solve(graph), right.solve(graph)
            if kind == "UNION":
                return rows + others
            if kind == "MINUS":
                return [r for r in rows if not merges(r, [o for o in others if r.keys() & o])]
            join(rows, others)
            extended = ([m for m in merges(r, others) if condition(graph, m)] or [r] for r in rows)
            return [row for group in extended for row in group]

        inside = f"{{ {right.text} }} FILTER({written})" if kind == "OPTIONAL" else right.text
        variables = left.variables | (set() if kind == "MINUS" else right.variables)
        return Pattern(f"{{ {left.text} }} {kind} {{ {inside} }}", variables, solve)

    def filter(self, inner: Pattern) -> Pattern:
        written, condition = self.condition()
        return Pattern(
            f"{{ {inner.text} }} FILTER({written})",
            inner.variables,
            lambda graph: [row for row in inner.solve(graph) if condition(graph, row)],
        )

    def bind(self, inner: Pattern) -> Pattern:
        free, term = sorted(set(VARIABLES) - inner.variables), self.term()
        if not free:
            return inner
        name = self.choose(free)

        def extend(row: Row) -> Row:
            value = row.get(term) if term[0] == "?" else term
            return row if value is None else row | {name: value}

        text = f"{{ {inner.text} }} BIND({term} AS {name})"
        return Pattern(text, inner.variables | {name}, lambda g: list(map(extend, inner.solve(g))))

    def in_graph(self, inner: Pattern) -> Pattern:
        name = self.choose(VARIABLES + GRAPHS + [ABSENT])

        def solve(_: Graph) -> list[Row]:
            each = (join(match([name], {(k,)}), inner.solve(v)) for k, v in self.named.items())
            return [row for rows in each for row in rows]

        variables = inner.variables | ({name} & set(VARIABLES))
        return Pattern(f"GRAPH {name} {{ {inner.text} }}", variables, solve)

    def select(self, inner: Pattern) -> Pattern:
        key, other = self.random.sample(VARIABLES, 2)
        kind = self.choose(["", "DISTINCT", "LIMIT", "GROUP", "COUNT"])
        if kind in ("GROUP", "COUNT") and other in inner.variables:
            kind = ""

        def solve(graph: Graph) -> list[Row]:
            keys = [row.get(key, "") for row in inner.solve(graph)]
            if kind == "COUNT":
                return [{other: str(len(keys))}]
            if kind == "GROUP":
                return [{other: str(n)} | ({key: k} if k else {}) for k, n in Counter(keys).items()]
            if kind == "LIMIT":
                keys = sorted(keys, key=lambda k: (k.isdigit(), k.isdigit() and int(k), k))[1:3]
            return [{key: k} if k else {} for k in (set(keys) if kind == "DISTINCT" else keys)]

        head, tail, variables = {
            "LIMIT": (key, f"ORDER BY {key} OFFSET 1 LIMIT 2", {key}),
            "GROUP": (f"{key} (COUNT(*) AS {other})", f"GROUP BY {key}", {key, other}),
            "COUNT": (f"(COUNT(*) AS {other})", "", {other}),
        }.get(kind, (f"{kind} {key}", "", {key}))
        return Pattern(f"SELECT {head} {{ {inner.text} }} {tail}", variables, solve)

    def pattern(self, depth: int) -> Pattern:
        if depth == 0 or self.random.random() < 0.1:
            return self.choose([self.triple] * 4 + [self.path, self.values])()
        if self.random.random() < 0.55:
            return self.binary(self.pattern(depth - 1), self.pattern(depth - 1))
        unary = [self.filter, self.filter, self.bind, self.in_graph, self.select]
        return self.choose(unary)(self.pattern(depth - 1))


def send(url: str, text: str) -> str:
    request = Request(url, text.encode(), {"Accept": "text/tab-separated-values"})
    try:
        with urlopen(request) as reply:
            return str(reply.read().decode())
    except HTTPError as error:
        raise AssertionError(f"{text}\n{error.read().decode()}") from None


def main(url: str, seed: str, queries: str) -> None:
    generator = Generator(int(seed))
    data = {f"GRAPH {name}": graph for name, graph in generator.named.items()}
    blocks = [f"{k} {{ {' . '.join(map(' '.join, v))} }}" for k, v in data.items()]
    default = " . ".join(map(" ".join, generator.default))
    send(url, f"DROP ALL; CREATE GRAPH {GRAPHS[2]}; INSERT DATA {{ {default} {' '.join(blocks)} }}")
    answered = 0
    for number in range(int(queries)):
        pattern = generator.pattern(2 + number % 3)
        try:
            rows = pattern.solve(generator.default)
        except TooManyRows:
            continue
        expected = Counter("\t".join(row.get(name, "") for name in VARIABLES) for row in rows)
        query = f"SELECT {' '.join(VARIABLES)} {{ {pattern.text} }}"
        found = Counter(send(url, query).splitlines()[1:])
        assert found == expected, f"{query}\nmissing {expected - found}\nextra {found - expected}"
        assert send(url, f"ASK {{ {pattern.text} }}").strip() == str(bool(rows)).lower(), query
        answered += bool(rows)
    assert answered > int(queries) // 4, f"only {answered} queries had solutions"


if __name__ == "__main__":
    main(*sys.argv[1:])
