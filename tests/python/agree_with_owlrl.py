"""Compares Plait's inference with owlrl's, on Schema.org and generated instances.

usage: agree_with_owlrl.py SCHEMAORG_TTL rdfs|owl SEED DATASET_URL

owlrl runs only the rules that Plait offers. It leaves out some reflexive statements about classes,
properties and sameness and adds others, so those are not compared.
"""

import random
import sys
from typing import Any
from urllib.request import Request, urlopen

import owlrl
import pyoxigraph
from rdflib import OWL, RDF, RDFS, Graph, Literal, Namespace, URIRef

SCHEMA = Namespace("https://schema.org/")
EX = Namespace("http://example.org/")
INSTANCES = 120
REFLEXIVE = {
    RDFS.subClassOf,
    RDFS.subPropertyOf,
    OWL.equivalentClass,
    OWL.equivalentProperty,
    OWL.sameAs,
}
ABOUT_PROPERTIES = {
    RDFS.domain,
    RDFS.range,
    OWL.inverseOf,
    OWL.SymmetricProperty,
    OWL.TransitiveProperty,
    OWL.FunctionalProperty,
    OWL.InverseFunctionalProperty,
}
RDFS_RULES = {RDFS.domain, RDFS.range, RDFS.subClassOf, RDFS.subPropertyOf}
AXIOMS = """
    @prefix : <http://example.org/> . @prefix schema: <https://schema.org/> .
    @prefix owl: <http://www.w3.org/2002/07/owl#> .
    @prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
    schema:spouse a owl:SymmetricProperty .
    schema:sibling a owl:SymmetricProperty, owl:TransitiveProperty .
    schema:isPartOf a owl:TransitiveProperty ; owl:inverseOf schema:hasPart .
    schema:birthPlace a owl:FunctionalProperty .
    schema:email a owl:InverseFunctionalProperty .
    :wrote owl:inverseOf schema:author .
    :knows owl:equivalentProperty schema:knows .
    :Human owl:equivalentClass schema:Person .
    :A rdfs:subClassOf :B . :B rdfs:subClassOf :C . :C rdfs:subClassOf :A, schema:Book .
    :p rdfs:subPropertyOf :q . :q rdfs:subPropertyOf :p, schema:isPartOf .
"""

Triple = tuple[str, str, str]


class OfferedRdfs(owlrl.RDFS_Semantics):  # type: ignore[misc]
    def one_time_rules(self) -> None:
        pass

    def rules(self, triple: Any, cycle: int) -> None:
        # The first cycle would make everything a resource.
        if triple[1] in RDFS_RULES:
            super().rules(triple, cycle + 1)

    def store_triple(self, triple: Any) -> None:
        if triple[1:] != (RDF.type, RDF.Property):
            super().store_triple(triple)


class OfferedOwl(owlrl.OWLRL_Semantics):  # type: ignore[misc]
    def one_time_rules(self) -> None:
        pass

    def rules(self, triple: Any, cycle: int) -> None:
        # The first cycle would add axioms.
        (_, predicate, value), cycle = triple, cycle + 1
        if predicate == OWL.sameAs:
            self._equality(triple, cycle)
        elif predicate in REFLEXIVE:
            self._properties(triple, cycle)
            self._class_axioms(triple, cycle)
            self._schema_vocabulary(triple, cycle)
        elif predicate in ABOUT_PROPERTIES or value in ABOUT_PROPERTIES:
            self._properties(triple, cycle)

    def store_triple(self, triple: Any) -> None:
        if triple[0] != triple[2] or triple[1] != OWL.sameAs:
            super().store_triple(triple)


def generate(schema_path: str, seed: int) -> Graph:
    graph = Graph().parse(schema_path).parse(data=AXIOMS, format="turtle")
    choose = random.Random(seed).choice
    classes = sorted(graph.subjects(RDF.type, RDFS.Class), key=str) + [EX.Human, EX.A] * 40
    specific = sorted(set(graph.subjects(RDFS.subPropertyOf)), key=str)
    special = [SCHEMA.spouse, SCHEMA.sibling, SCHEMA.isPartOf, EX.wrote, EX.knows, EX.p]
    nodes = [EX[f"n{number}"] for number in range(INSTANCES)]
    for node in nodes:
        graph.add((node, RDF.type, choose(classes)))
        for prop in (choose(specific), choose(special)):
            graph.add((node, prop, choose(nodes)))
            # Schema.org only suggests domains and ranges.
            for loose, strict in (("domainIncludes", RDFS.domain), ("rangeIncludes", RDFS.range)):
                for first in sorted(graph.objects(prop, SCHEMA[loose]), key=str)[:1]:
                    graph.add((prop, strict, first))
    for _ in range(INSTANCES // 10):
        graph.add((choose(nodes), OWL.sameAs, choose(nodes)))
        graph.add((choose(nodes[:12]), SCHEMA.birthPlace, choose(nodes)))
        graph.add((choose(nodes), SCHEMA.email, Literal(f"{choose('abcdefgh')}@example.org")))
    return graph


def spelled(term: Any) -> str:
    if isinstance(term, Literal):
        return str(pyoxigraph.Literal(str(term), language=term.language))
    return f"<{term}>"


def comparable(triples: set[Triple]) -> set[Triple]:
    reflexive = {spelled(predicate) for predicate in REFLEXIVE}
    return {(s, p, o) for s, p, o in triples if s != o or p not in reflexive}


def post(url: str, text: str, content_type: str) -> bytes:
    headers = {"Content-Type": content_type, "Accept": "text/tab-separated-values"}
    with urlopen(Request(url, text.encode(), headers)) as reply:
        body: bytes = reply.read()
    return body


def check(
    url: str, expected: set[Triple], positions: list[int], keys: set[tuple[str, ...]]
) -> None:
    """Asks for the statements that have one of `keys` in these positions."""
    variables = " ".join(f"?{'spo'[position]}" for position in positions)
    rows = " ".join(f"({' '.join(key)})" for key in keys)
    query = f"SELECT ?s ?p ?o {{ VALUES ({variables}) {{ {rows} }} LATERAL {{ ?s ?p ?o }} }}"
    answer = post(url, query, "application/sparql-query")
    solutions: Any = pyoxigraph.parse_query_results(answer, pyoxigraph.QueryResultsFormat.TSV)
    found = [(str(row[0]), str(row[1]), str(row[2])) for row in solutions]
    assert len(found) == len(set(found)), f"a statement came twice for ({variables})"
    wanted = {triple for triple in expected if tuple(triple[at] for at in positions) in keys}
    missing, extra = sorted(wanted - set(found)), sorted(comparable(set(found)) - wanted)
    assert wanted and not missing and not extra, (
        f"for ({variables}): {len(missing)} missing, as {missing[:5]}; "
        f"{len(extra)} extra, as {extra[:5]}"
    )


def main(schema_path: str, regime: str, seed: str, url: str) -> None:
    graph = generate(schema_path, int(seed))
    stated, text = len(graph), graph.serialize(format="nt")
    (OfferedOwl if regime == "owl" else OfferedRdfs)(graph, False, False).closure()
    proper = (triple for triple in graph if isinstance(triple[0], URIRef))
    expected = comparable({(spelled(s), spelled(p), spelled(o)) for s, p, o in proper})
    assert len(expected) > stated + 3000

    instances = sorted(triple for triple in expected if triple[0].startswith(f"<{EX}"))
    examples = random.Random(seed).sample(instances, 25)
    post(f"{url}/import", text, "application/n-triples")
    endpoint = f"{url}/sparql?inference={regime}&timeout_ms=300000"
    for positions in ([], [0], [1], [2], [0, 1], [1, 2], [0, 2], [0, 1, 2]):
        keys = {tuple(example[at] for at in positions) for example in examples}
        check(endpoint, expected, positions, keys)
    print(f"{stated} stated, {len(expected)} entailed")


if __name__ == "__main__":
    main(*sys.argv[1:])
