//! RDF datasets and SPARQL.
