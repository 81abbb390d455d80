//! SPARQL 1.1 queries and updates.
//!
//! Text passes through `screen`, `parse` and `rewrite`. `plan` orders it into steps, and `run`
//! pushes rows through them in batches, so that a step asks `source` once for a whole batch and
//! `source` asks each shard once. `inference` stands between the two when it is asked for.
//!
//! All of it is synchronous, on a thread that `worker` starts and `meter` watches.

mod answer;
mod description;
mod expression;
mod grouped;
mod inference;
mod meter;
mod parameters;
mod parse;
mod plan;
mod query;
mod remote;
mod rewrite;
mod row;
mod run;
mod screen;
mod source;
mod template;
mod tokens;
mod update;
mod worker;

use std::sync::Arc;

use oxrdf::NamedNode;
use plait_core::{Error, Result};
use spargebra::algebra::QueryDataset;

pub use answer::{Formats, ResultsFormat};
pub use description::description;
pub use parameters::{Parameters, check_update};
pub use parse::{check_syntax, is_update};
pub use query::{Answer, Chunks, explain, query};
pub use remote::{Fetch, Fetched, Remote};
pub(crate) use source::PACK;
pub use update::{update, update_with};

/// A query or an update, and what its request says beside the text.
pub struct Request {
    pub text: String,
    pub graphs: Graphs,
    pub inference: Option<Inference>,
    pub remote: Arc<dyn Remote>,
}

/// The graphs that a request names in the place of FROM or USING.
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

/// Which rules add to the statements that patterns match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inference {
    Rdfs,
    /// Includes `Rdfs`.
    Owl,
}

impl Inference {
    /// `None` for "none".
    pub fn from_name(name: &str) -> Result<Option<Self>> {
        match name.to_ascii_lowercase().as_str() {
            "none" => Ok(None),
            "rdfs" => Ok(Some(Self::Rdfs)),
            "owl" => Ok(Some(Self::Owl)),
            _ => Err(Error::bad_request(format!(
                "inference must be rdfs, owl or none, not {name:.100?}"
            ))),
        }
    }
}

type Hasher = foldhash::fast::RandomState;
type HashMap<K, V> = std::collections::HashMap<K, V, Hasher>;
type HashSet<T> = std::collections::HashSet<T, Hasher>;
type IndexSet<T> = indexmap::IndexSet<T, Hasher>;
