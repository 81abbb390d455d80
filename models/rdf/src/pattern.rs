//! Reading the statements that match one pattern.
//!
//! A pattern is one range of the default graph, one of the named graphs, or one after the other.
//! The transaction records the part of each range that was passed, which is how a serializable
//! transaction notices a statement that appears there later.

use oxrdf::{GraphName, GraphNameRef, NamedNode, NamedOrBlankNode, Term};
use plait_cluster::{Direction, Entry, Scan};
use plait_core::{Error, Result};

use crate::Dataset;
use crate::layout::{Lookup, Order};
use crate::term::{self, EncodedQuad};

/// `None` matches anything; for `graph`, the default graph and every named one.
#[derive(Clone, Debug, Default)]
pub struct Pattern {
    pub subject: Option<NamedOrBlankNode>,
    pub predicate: Option<NamedNode>,
    pub object: Option<Term>,
    pub graph: Option<GraphName>,
}

/// The matches of a pattern, read as they are asked for.
pub struct Matches {
    dataset: Dataset,
    /// Those still to read, last first.
    lookups: Vec<Lookup>,
    scan: Option<Scan>,
    resume_after: Option<Vec<u8>>,
}

impl Matches {
    pub(crate) fn new(dataset: &Dataset, pattern: &Pattern) -> Self {
        let subject = pattern.subject.as_ref().map(|node| term::encode(node.into()));
        let predicate = pattern.predicate.as_ref().map(|node| term::encode(node.into()));
        let object = pattern.object.as_ref().map(|term| term::encode(term.into()));
        let lookup = |graph: Option<&[u8]>| {
            Lookup::new([subject.as_deref(), predicate.as_deref(), object.as_deref(), graph])
        };
        let lookups = match &pattern.graph {
            Some(graph) => vec![lookup(Some(&term::encode_graph(graph.as_ref())))],
            None => vec![lookup(None), lookup(Some(&[]))],
        };
        Self::of_lookups(dataset, lookups)
    }

    /// Everything in one graph, or with `None` in every named graph.
    pub(crate) fn in_graph(dataset: &Dataset, graph: Option<GraphNameRef<'_>>) -> Self {
        let graph = graph.map(term::encode_graph);
        Self::of_lookups(dataset, vec![Lookup::new([None, None, None, graph.as_deref()])])
    }

    fn of_lookups(dataset: &Dataset, lookups: Vec<Lookup>) -> Self {
        Self { dataset: dataset.clone(), lookups, scan: None, resume_after: None }
    }

    /// Continues behind a position that the same pattern gave.
    pub fn after(mut self, position: &[u8]) -> Result<Self> {
        let foreign = || Error::bad_request("the cursor does not belong to this pattern");
        let (&remaining, suffix) = position.split_first().ok_or_else(foreign)?;
        self.lookups.truncate(remaining.into());
        if !self.lookups.last().is_some_and(|lookup| suffix.starts_with(&lookup.prefix)) {
            return Err(foreign());
        }
        self.resume_after = Some(suffix.to_vec());
        Ok(self)
    }

    /// The position of the entry that was returned last.
    pub(crate) fn position(&self, entry: &Entry) -> Vec<u8> {
        [&[self.lookups.len() as u8], entry.key.suffix()].concat()
    }

    pub async fn next(&mut self) -> Result<Option<EncodedQuad>> {
        let Some((_, entry)) = self.next_entry().await? else { return Ok(None) };
        self.quad(&entry).await.map(Some)
    }

    /// Up to `limit` matches, fewer if they are bulky, and where to resume if there are more.
    pub async fn page(mut self, limit: usize) -> Result<(Vec<EncodedQuad>, Option<Vec<u8>>)> {
        let max_bytes = self.dataset.transaction.limits().max_value_bytes;
        let (mut quads, mut size_bytes, mut position) = (Vec::new(), 0, None);
        while let Some((_, entry)) = self.next_entry().await? {
            if quads.len() >= limit || size_bytes >= max_bytes {
                return Ok((quads, position));
            }
            position = Some(self.position(&entry));
            let quad = self.quad(&entry).await?;
            size_bytes += quad.size_bytes() + size_of::<EncodedQuad>();
            quads.push(quad);
        }
        Ok((quads, None))
    }

    pub(crate) async fn next_entry(&mut self) -> Result<Option<(&'static Order, Entry)>> {
        while let Some(lookup) = self.lookups.last() {
            let space = self.dataset.space(lookup.order);
            let transaction = &self.dataset.transaction;
            let entry = match lookup.partition_key() {
                // A point read uses Bloom filters. The marker makes the next call move on.
                Some(partition_key) if lookup.is_point() => {
                    match self.resume_after.replace(Vec::new()) {
                        None => transaction.get(&space.key(partition_key, &lookup.prefix)).await?,
                        Some(_) => None,
                    }
                }
                partition_key => {
                    let scan = self.scan.get_or_insert_with(|| {
                        let range = partition_key.map_or(space.all(), |key| space.partition(key));
                        let range = match &self.resume_after {
                            Some(suffix) => range.prefix(&lookup.prefix).after(suffix),
                            None => range.prefix(&lookup.prefix),
                        };
                        transaction.scan(range, Direction::Forward)
                    });
                    scan.next().await?
                }
            };
            let Some(entry) = entry else {
                self.lookups.pop();
                (self.scan, self.resume_after) = (None, None);
                continue;
            };
            if lookup.matches(lookup.order.split(entry.key.suffix())?) {
                return Ok(Some((lookup.order, entry)));
            }
        }
        Ok(None)
    }

    /// Takes `&mut self` so that the future is `Send` whether or not a scan is `Sync`.
    async fn quad(&mut self, entry: &Entry) -> Result<EncodedQuad> {
        let lookup = self.lookups.last().ok_or_else(term::malformed)?;
        let key_parts = lookup.order.split(entry.key.suffix())?;
        if let Some(quad) = lookup.quad(key_parts, &entry.value)? {
            return Ok(quad);
        }
        let home = self.dataset.home(key_parts);
        let home = self.dataset.transaction.get(&home).await?.ok_or_else(term::malformed)?;
        lookup.quad(key_parts, &home.value)?.ok_or_else(term::malformed)
    }
}
