"""Reads and writes a dataset with rdflib's SPARQLUpdateStore and with SPARQLWrapper.

usage: standard_clients.py SPARQL_URL
"""

import sys
from typing import Any

import SPARQLWrapper as wrapper
from rdflib import XSD, Graph, Literal, Namespace, Variable
from rdflib.graph import DATASET_DEFAULT_GRAPH_ID
from rdflib.plugins.stores.sparqlstore import SPARQLUpdateStore

EX = Namespace("http://example.org/")
VALUES = [
    Literal('Zoë said "hi"\n\\', lang="en"),
    Literal("a & b < c + d"),
    Literal(1815),
    Literal("1815-12-10", datatype=XSD.date),
    EX.babbage,
]


def use_rdflib(url: str, **options: Any) -> None:
    store = SPARQLUpdateStore(url, url, **options)
    for name in [EX.people, DATASET_DEFAULT_GRAPH_ID]:
        graph = Graph(store, identifier=name)
        for value in VALUES:
            graph.add((EX.ada, EX.has, value))
        assert set(graph.objects(EX.ada, EX.has)) == set(VALUES)
        assert len(graph) == len(VALUES)
        assert (EX.ada, EX.has, Literal(1815)) in graph
        assert (EX.ada, EX.has, Literal(1816)) not in graph
        assert list(store.contexts()) == ([name] if name == EX.people else [])

        graph.remove((EX.ada, EX.has, EX.babbage))
        # A graph would send rdflib's own name for the default graph as if it were a named one.
        target: Any = graph if name == EX.people else store
        target.update("INSERT { ?s <urn:next> ?n } WHERE { ?s ?p 1815 BIND(1815 + 1 AS ?n) }")
        rows = target.query("SELECT ?n WHERE { ?s <urn:next> ?n }", initBindings={"s": EX.ada})
        assert [row[Variable("n")] for row in rows.bindings] == [Literal(1816)]
        copy = target.query("CONSTRUCT { ?s ?p ?o } WHERE { ?s ?p ?o }").graph
        assert copy is not None and set(copy) == set(graph) and len(copy) == len(VALUES)

        store.remove_graph(graph)
        assert len(graph) == 0


def use_sparqlwrapper(url: str, method: str, request_method: str) -> None:
    def send(text: str, form: str = wrapper.JSON, method: str = method) -> Any:
        client = wrapper.SPARQLWrapper(url, returnFormat=form)
        client.setMethod(method)
        client.setRequestMethod(request_method)
        client.setQuery(text)
        return client.query()

    send("INSERT DATA { <urn:ada> <urn:says> 'é + ü'@fr }", method=wrapper.POST)
    select, construct = "SELECT ?o { ?s ?p ?o }", "CONSTRUCT WHERE { ?s ?p ?o }"
    assert send(select).convert()["results"]["bindings"] == [
        {"o": {"type": "literal", "value": "é + ü", "xml:lang": "fr"}}
    ]
    literal = send(select, wrapper.XML).convert().getElementsByTagName("literal")[0]
    assert literal.firstChild.data == "é + ü"
    assert send(select, wrapper.CSV).convert().decode() == "o\r\né + ü\r\n"
    assert send(select, wrapper.TSV).convert().decode() == '?o\n"é + ü"@fr\n'
    assert send("ASK { ?s ?p ?o }").convert()["boolean"] is True
    graphs = [send(construct, form).convert() for form in (wrapper.XML, wrapper.JSONLD)]
    for form in (wrapper.TURTLE, wrapper.N3):
        graphs.append(Graph().parse(data=send(construct, form).convert(), format="turtle"))
    for graph in graphs:
        assert list(graph.objects()) == [Literal("é + ü", lang="fr")]

    send("DELETE WHERE { ?s ?p ?o }", method=wrapper.POST)
    assert send("ASK { ?s ?p ?o }").convert()["boolean"] is False


def main(url: str) -> None:
    use_rdflib(url)
    use_rdflib(url, method="POST", returnFormat="json")
    use_rdflib(url, method="POST_FORM")
    use_sparqlwrapper(url, wrapper.GET, wrapper.URLENCODED)
    use_sparqlwrapper(url, wrapper.POST, wrapper.URLENCODED)
    use_sparqlwrapper(url, wrapper.POST, wrapper.POSTDIRECTLY)


if __name__ == "__main__":
    main(*sys.argv[1:])
