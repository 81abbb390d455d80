//! RDF datasets: their statements on disk, the file formats that carry them, and SPARQL.
//!
//! A dataset is a default graph and any number of named graphs, each a set of triples. Everything
//! here runs on one transaction handle, so it is distributed and isolated as that handle is.
//!
//! - `term` and `layout` are the disk format; `dataset` writes it and `pattern` reads it.
//! - `statistics` keeps the samples from which joins are ordered.
//! - `syntax` streams statements from and to files.
//! - `sparql` runs queries and updates.

mod blank;
mod changes;
mod dataset;
mod layout;
mod pattern;
pub mod sparql;
mod statistics;
pub mod syntax;
mod term;

pub use changes::changed_quad;
pub use dataset::{Dataset, KIND};
pub use oxrdf::{GraphName, NamedNode, NamedOrBlankNode, Quad, Term, vocab};
pub use pattern::{Matches, Pattern};
pub use term::EncodedQuad;

/// What every node must know to answer SPARQL.
pub const FRAGMENTS: &[plait_cluster::Fragment] = &[sparql::PACK];
