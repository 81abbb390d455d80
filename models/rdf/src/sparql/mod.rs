//! SPARQL 1.1 queries and updates.
//!
//! Text passes through `screen`, `parse` and `rewrite`, and is then evaluated by `spareval`, which
//! reads the dataset through `source`. All of it runs on a thread that `meter` starts and watches.

mod functions;
mod graphs;
mod meter;
mod parse;
mod paths;
mod query;
mod rewrite;
mod screen;
mod source;
mod tokens;
mod update;

use oxrdf::NamedNode;
use plait_core::Error;
use spareval::QueryEvaluationError;
use spargebra::algebra::QueryDataset;

pub use parse::is_update;
pub use query::{Answer, Formats, ResultsFormat, query};
pub use update::update;

/// The graphs that a request names beside its text, in the place of FROM or USING.
#[derive(Clone, Debug, Default)]
pub struct Graphs {
    pub default: Vec<NamedNode>,
    pub named: Vec<NamedNode>,
}

impl Graphs {
    fn as_dataset(&self) -> Option<QueryDataset> {
        (!self.default.is_empty() || !self.named.is_empty()).then(|| QueryDataset {
            default: self.default.clone(),
            named: Some(self.named.clone()),
        })
    }
}

fn evaluation_error(error: QueryEvaluationError) -> Error {
    match error {
        QueryEvaluationError::UnsupportedCustomFunction(name) => {
            Error::unsupported(format!("the function {name} is not supported"))
        }
        error => Error::query_failed(error.to_string()),
    }
}
