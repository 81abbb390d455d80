//! One dataset as one transaction sees it.
//!
//! Every order of a statement is written or deleted in the same transaction, so the orders always
//! agree. Inserts read nothing, and so conflict only with writers of the same statement, with
//! readers of a pattern that it matches, and with whoever drops its graph or dataset.

use std::collections::HashSet;

use bytes::Bytes;
use oxrdf::{GraphName, GraphNameRef};
use plait_cluster::{Direction, Key, Kind, Level, Object, Scan, Transaction};
use plait_core::Result;

use crate::layout::{self, GRAPH, GRAPH_NAMES_SLOT, Order, Parts, SAMPLES_SLOT};
use crate::pattern::{Matches, Pattern};
use crate::statistics;
use crate::term::{self, EncodedQuad};

/// Datasets in the catalog.
pub const KIND: Kind = Kind(b'r');

/// Cheap to clone.
#[derive(Clone)]
pub struct Dataset {
    pub(crate) transaction: Transaction,
    object: Object,
}

impl Dataset {
    /// A dataset that nobody has written is empty.
    pub async fn open(transaction: &Transaction, name: &str) -> Result<Self> {
        let object = transaction.object(KIND, name).await?;
        Ok(Self { transaction: transaction.clone(), object })
    }

    /// Creates the dataset and the statements' graphs as needed.
    pub async fn insert(&self, quads: &[EncodedQuad]) -> Result<()> {
        const QUADS_AT_ONCE: usize = 16_384;
        for quads in quads.chunks(QUADS_AT_ONCE) {
            let mut puts = Vec::with_capacity(4 * quads.len());
            for quad in quads {
                let long_terms = layout::long_terms(quad);
                let key_parts = layout::key_parts(quad);
                let key_parts = key_parts.each_ref().map(|part| &**part);
                let put = |order| (self.key(order, key_parts), order.value(quad, &long_terms));
                puts.extend(layout::orders(key_parts[GRAPH]).iter().map(put));
                let samples = statistics::sample_keys(self.samples(), key_parts);
                puts.extend(samples.map(|key| (key, Bytes::new())));
                tokio::task::coop::consume_budget().await;
            }
            self.transaction.put_all(puts)?;
        }
        self.transaction.create(&self.object).await?;
        let mut ensured = HashSet::new();
        for run in quads.chunk_by(|one, next| one.0[GRAPH] == next.0[GRAPH]) {
            if ensured.insert(&run[0].0[GRAPH]) {
                self.ensure_graph(&run[0].0[GRAPH]).await?;
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(())
    }

    /// Writes nothing for a statement that is not there.
    pub async fn delete(&self, quads: &[EncodedQuad]) -> Result<()> {
        const KEYS_PER_READ: usize = 1024;
        for quads in quads.chunks(KEYS_PER_READ) {
            let key_parts: Vec<_> = quads.iter().map(layout::key_parts).collect();
            let key_parts = key_parts.iter().map(|parts| parts.each_ref().map(|part| &**part));
            let key_parts: Vec<Parts<'_>> = key_parts.collect();
            let homes: Vec<Key> = key_parts.iter().map(|&parts| self.home(parts)).collect();
            let entries = self.transaction.multi_get(&homes).await?;
            if entries.iter().any(Option::is_some) {
                self.transaction.create(&self.object).await?;
            }
            for (&parts, _) in key_parts.iter().zip(entries).filter(|(_, entry)| entry.is_some()) {
                self.erase(parts)?;
            }
        }
        Ok(())
    }

    fn erase(&self, key_parts: Parts<'_>) -> Result<()> {
        let orders = layout::orders(key_parts[GRAPH]).iter();
        let keys = orders.map(|order| self.key(order, key_parts));
        keys.chain(statistics::sample_keys(self.samples(), key_parts))
            .try_for_each(|key| self.transaction.delete(key))
    }

    pub fn matches(&self, pattern: &Pattern) -> Matches {
        Matches::new(self, pattern)
    }

    /// The default graph always exists.
    pub async fn has_graph(&self, graph: GraphNameRef<'_>) -> Result<bool> {
        let graph = term::encode_graph(graph);
        Ok(graph.is_empty() || self.transaction.get(&self.graph_key(&graph)).await?.is_some())
    }

    pub async fn has_named_graphs(&self) -> Result<bool> {
        Ok(self.graph_names().next().await?.is_some())
    }

    /// Makes the dataset and the graph exist, if need be empty.
    pub async fn create_graph(&self, graph: GraphNameRef<'_>) -> Result<()> {
        self.transaction.create(&self.object).await?;
        self.ensure_graph(&term::encode_graph(graph)).await
    }

    async fn ensure_graph(&self, graph: &[u8]) -> Result<()> {
        if graph.is_empty() {
            return Ok(());
        }
        let value = if term::is_long(graph) { Bytes::copy_from_slice(graph) } else { Bytes::new() };
        self.transaction.ensure(self.graph_key(graph), value).await
    }

    /// Deletes the statements of one graph, or with `None` of every named graph.
    pub async fn clear(&self, graph: Option<&GraphName>) -> Result<()> {
        let mut matches = Matches::in_graph(self, graph.map(|graph| graph.as_ref()));
        self.delete_matches(&mut matches, usize::MAX).await.map(drop)
    }

    /// Clears the graph, or with `None` every named graph, and forgets its name.
    pub async fn drop_graph(&self, graph: Option<&GraphName>) -> Result<()> {
        self.clear(graph).await?;
        let Some(graph) = graph else {
            let mut names = self.graph_names();
            while let Some(name) = names.next().await? {
                self.forget_graph(&name).await?;
            }
            return Ok(());
        };
        if !graph.is_default_graph() && self.has_graph(graph.as_ref()).await? {
            self.forget_graph(&term::encode_graph(graph.as_ref())).await?;
        }
        Ok(())
    }

    /// Empties the default graph and drops every named one, at a cost that does not grow with
    /// their size. Returns the dataset to use from then on.
    pub async fn drop_all(self) -> Result<Self> {
        // Fresh spaces leave the old ones to be cleaned up, which is not worth it for a few keys.
        const MAX_DELETED_BYTES: usize = 256 << 10;
        let max_bytes = MAX_DELETED_BYTES.min(self.transaction.limits().max_transaction_bytes / 8);
        let mut matches = self.matches(&Pattern::default());
        if self.delete_matches(&mut matches, max_bytes).await?.is_none() {
            self.drop_graph(None).await?;
            return Ok(self);
        }
        // To a client this only deletes statements, which is a write and not a drop.
        self.transaction.caller().require(KIND, self.object.name(), Level::Write)?;
        self.transaction.unrestricted().drop_object(&self.object).await?;
        let emptied = Self::open(&self.transaction, self.object.name()).await?;
        self.transaction.create(&emptied.object).await?;
        Ok(emptied)
    }

    async fn forget_graph(&self, graph: &[u8]) -> Result<()> {
        self.transaction.create(&self.object).await?;
        self.transaction.delete(self.graph_key(graph))
    }

    /// Deletes what `matches` yields. Stops after `max_bytes` of keys, and returns where to resume.
    pub async fn delete_matches(
        &self,
        matches: &mut Matches,
        max_bytes: usize,
    ) -> Result<Option<Vec<u8>>> {
        let mut passed_bytes = 0;
        while let Some((order, entry)) = matches.next_entry().await? {
            let key_parts = order.split(entry.key.suffix())?;
            let orders = layout::orders(key_parts[GRAPH]);
            if passed_bytes == 0 {
                self.transaction.create(&self.object).await?;
            }
            self.erase(key_parts)?;
            tokio::task::coop::consume_budget().await;
            passed_bytes +=
                (entry.key.suffix().len() + layout::ENTRY_OVERHEAD_BYTES) * orders.len();
            if passed_bytes >= max_bytes {
                return Ok(Some(matches.position(&entry)));
            }
        }
        Ok(None)
    }

    pub(crate) fn graph_names(&self) -> GraphNames {
        let range = self.object.space(GRAPH_NAMES_SLOT).all();
        GraphNames(self.transaction.scan(range, Direction::Forward))
    }

    pub(crate) fn space(&self, order: &Order) -> plait_cluster::Space {
        self.object.space(order.slot)
    }

    pub(crate) fn key(&self, order: &Order, key_parts: Parts<'_>) -> Key {
        self.space(order).joined_key(key_parts[order.partitioned_by], order.pieces(key_parts))
    }

    pub(crate) fn home(&self, key_parts: Parts<'_>) -> Key {
        self.key(&layout::orders(key_parts[GRAPH])[0], key_parts)
    }

    pub(crate) fn samples(&self) -> plait_cluster::Space {
        self.object.space(SAMPLES_SLOT)
    }

    pub(crate) fn graph_key(&self, graph: &[u8]) -> Key {
        let key_part = term::key_part(graph);
        self.object.space(GRAPH_NAMES_SLOT).key(&key_part, &key_part)
    }
}

/// The encoded names of the named graphs.
pub(crate) struct GraphNames(Scan);

impl GraphNames {
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self.0.next().await?.map(|entry| match term::is_digest(entry.key.suffix()) {
            true => entry.value.to_vec(),
            false => entry.key.suffix().to_vec(),
        }))
    }
}
