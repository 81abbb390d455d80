//! RDF datasets: the SPARQL Protocol, the Graph Store Protocol, patterns, import and export.

mod accept;
mod download;
mod operation;
mod sparql;
mod target;
mod triples;
mod upload;

use crate::api::Routes;

pub fn register(routes: Routes) -> Routes {
    let parts = [sparql::register, triples::register, download::register, upload::register];
    parts.iter().fold(routes, |routes, register| register(routes))
}
