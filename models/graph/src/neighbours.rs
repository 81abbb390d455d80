//! The edges of nodes that read-only statements have lately followed, decoded and in memory.
//!
//! A list is used only while its partition is in the [`Edition`] that it was read from. So any new
//! or deleted edge of a graph outdates all lists from its shard, and none is ever stale.

use std::collections::VecDeque;
use std::sync::Arc;

use plait_cluster::{Edition, Editions};
use plait_core::Result;
use plait_property::{Direction, Edge, Name, NodeId};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::{Graph, Walk};

/// A longer list is only ever streamed.
const LONGEST_LIST: usize = 8192;
const OVERHEAD_BYTES: usize = 256;
const USUAL_LIST_BYTES: usize = 2048;

/// One for each server. Cheap to clone.
#[derive(Clone)]
pub struct EdgeCache(Arc<Cache<(Hop, NodeId), List, Scale>>);

/// Which of a node's edges a list has.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Hop {
    space: [u8; 16],
    direction: Direction,
    kinds: Arc<[Name]>,
}

type List = (Edition, Arc<[Edge]>);

#[derive(Clone)]
struct Scale;

impl Weighter<(Hop, NodeId), List> for Scale {
    fn weight(&self, (hop, _): &(Hop, NodeId), (_, edges): &List) -> u64 {
        let runs = edges.chunk_by(|one, next| Arc::ptr_eq(&one.kind, &next.kind));
        let names = runs.map(|run| &run[0].kind).chain(&*hop.kinds);
        let names_bytes: usize = names.map(|name| name.len() + 2 * size_of::<Name>()).sum();
        (OVERHEAD_BYTES + size_of_val(&**edges) + names_bytes) as u64
    }
}

impl EdgeCache {
    pub fn new(capacity_bytes: usize) -> Self {
        let lists = capacity_bytes / USUAL_LIST_BYTES;
        Self(Cache::with_weighter(lists, capacity_bytes as u64, Scale).into())
    }
}

/// [`Graph::expand`], which reads only the lists that the cache lacks, and leaves them there.
pub(crate) struct Expansion {
    cache: EdgeCache,
    hop: Hop,
    /// The nodes that are left, and the position of the first among all.
    nodes: VecDeque<Source>,
    position: usize,
    /// The edges of the unknown nodes. `None` at their end.
    walk: Option<Walk<(usize, Edge)>>,
    page: VecDeque<(usize, Edge)>,
}

enum Source {
    Known {
        edges: Arc<[Edge]>,
        given: usize,
    },
    /// `place` is its position in the walk. Without an edition its edges are not kept.
    Unknown {
        node: NodeId,
        place: usize,
        edition: Option<Edition>,
        edges: Vec<Edge>,
    },
}

impl Expansion {
    pub async fn start(
        graph: &Graph,
        (cache, editions): &mut (EdgeCache, Editions),
        from: &[NodeId],
        direction: Direction,
        kinds: &[Name],
    ) -> Result<Self> {
        let hop = Hop { space: *graph.layout.adjacency.id(), direction, kinds: kinds.into() };
        let partitions = Vec::from_iter(from.iter().map(|&node| graph.layout.partition_of(node)));
        let (mut nodes, mut unknown) = (VecDeque::with_capacity(from.len()), Vec::new());
        let mut key = (hop, NodeId(0));
        for (&node, edition) in from.iter().zip(editions.of(&partitions).await?) {
            key.1 = node;
            nodes.push_back(match cache.0.get(&key).filter(|list| Some(list.0) == edition) {
                Some((_, edges)) => Source::Known { edges, given: 0 },
                None => {
                    unknown.push(node);
                    Source::Unknown { node, place: unknown.len() - 1, edition, edges: Vec::new() }
                }
            });
        }
        let walk = (!unknown.is_empty()).then(|| graph.expand(&unknown, direction, kinds));
        let (cache, page) = (cache.clone(), VecDeque::new());
        Ok(Self { cache, hop: key.0, nodes, position: 0, walk, page })
    }

    /// Empty only at the end.
    pub async fn next(&mut self, at_most: usize) -> Result<Vec<(usize, Edge)>> {
        let mut found = Vec::new();
        while found.len() < at_most
            && let Some(source) = self.nodes.front_mut()
        {
            let (room, position) = (at_most - found.len(), self.position);
            let is_finished = match source {
                Source::Known { edges, given } => {
                    let some = &edges[*given..edges.len().min(given.saturating_add(room))];
                    found.extend(some.iter().map(|edge| (position, edge.clone())));
                    *given += some.len();
                    *given == edges.len()
                }
                Source::Unknown { place, edition, edges, .. } => {
                    if let Some(walk) = self.walk.as_mut().filter(|_| self.page.is_empty()) {
                        self.page = walk.next(at_most).await?.into();
                        self.walk.take_if(|_| self.page.is_empty());
                    }
                    let own = self.page.partition_point(|(other, _)| other == place);
                    edition.take_if(|_| edges.len() + own > LONGEST_LIST);
                    for (_, edge) in self.page.drain(..own.min(room)) {
                        edges.extend(edition.map(|_| edge.clone()));
                        found.push((position, edge));
                    }
                    own == 0
                }
            };
            if is_finished {
                self.finish_node();
            }
        }
        Ok(found)
    }

    fn finish_node(&mut self) {
        self.position += 1;
        if let Some(Source::Unknown { node, edition: Some(edition), edges, .. }) =
            self.nodes.pop_front()
        {
            self.cache.0.insert((self.hop.clone(), node), (edition, edges.into()));
        }
    }
}
