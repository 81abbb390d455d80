//! Property graphs on a transaction: nodes spread over the shards, and each edge at both its ends.
//!
//! | Module | Its job |
//! |---|---|
//! | `layout`, `index_key` | the keys on disk |
//! | `ids` | numbers for new nodes and edges |
//! | `read`, `walk` | lookups, and reads that stream |
//! | `neighbours` | a cache of the edges that statements have followed |
//! | `write` | changes, and the rule that no edge dangles |
//! | `schema` | indexes and uniqueness constraints |
//! | `store` | all of that as the blocking `Store` that Cypher runs on |
//! | `file` | import and export |
//! | `changes` | what the change feed says of nodes and edges |

mod changes;
pub mod file;
mod ids;
mod index_key;
mod layout;
mod neighbours;
mod read;
mod schema;
mod store;
mod walk;
mod write;

use std::sync::Arc;

pub use changes::ElementChange;
use futures::future::BoxFuture;
pub use ids::Ids;
use layout::Layout;
pub use neighbours::EdgeCache;
use plait_cluster::{Kind, Transaction};
use plait_core::Result;
use plait_index::{Indexes, Model};
pub use schema::Definition;
pub use walk::Walk;

pub static MODEL: Model =
    Model { kind: Kind(b'g'), records: schema::records, duplicate: schema::duplicate };

/// One graph, as one transaction sees it. Cheap to clone.
#[derive(Clone)]
pub struct Graph {
    transaction: Transaction,
    indexes: Arc<Indexes>,
    layout: Layout,
    ids: Ids,
    edge_cache: Option<EdgeCache>,
}

impl Graph {
    /// A graph that nobody has written is empty.
    pub fn open<'a>(
        transaction: &'a Transaction,
        name: &'a str,
        ids: &'a Ids,
    ) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let indexes = Indexes::open(&MODEL, transaction, name).await?;
            Ok(Self {
                transaction: transaction.clone(),
                layout: Layout::of(indexes.object()),
                indexes: indexes.into(),
                ids: ids.clone(),
                edge_cache: None,
            })
        })
    }

    /// Statements in a read-only transaction then find edges there, and leave them there.
    #[must_use]
    pub fn caching_edges_in(self, cache: &EdgeCache) -> Self {
        Self { edge_cache: Some(cache.clone()), ..self }
    }

    /// The same graph, with its reads validated at every isolation level.
    fn guarded(&self) -> Self {
        Self { transaction: self.transaction.guarded(), ..self.clone() }
    }

    /// The same graph, with its reads never validated.
    fn advisory(&self) -> Self {
        Self { transaction: self.transaction.advisory(), ..self.clone() }
    }
}
