//! A graph as the blocking [`Store`] that a Cypher statement runs on, from a thread of its own.
//!
//! That thread can outlive its request, as when the client hangs up. The request's writes are then
//! undone while its transaction lives on, so the thread must add no more. Every call therefore
//! passes a gate, which the request closes when it ends.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use futures::FutureExt;
use parking_lot::Mutex;
use plait_cluster::Editions;
use plait_core::{Error, Result};
use plait_property::{
    Cursor, Direction, Edge, EdgeId, Index, Map, Name, NewEdge, Node, NodeChange, NodeId, Pages,
    Seek, Store, listed,
};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::neighbours::Expansion;
use crate::{EdgeCache, Graph, Walk};

/// A statement's reads need threads from the same pool, so statements must never hold all of it.
static THREADS: Semaphore = Semaphore::const_new(128);

struct Gate {
    /// Without one, a call fails where it would wait.
    runtime: Option<Handle>,
    /// Held while a call is being polled, so that closing waits for the step that is under way.
    passing: Mutex<()>,
    is_closed: Arc<AtomicBool>,
}

impl Gate {
    fn new(runtime: Option<Handle>) -> Arc<Self> {
        Arc::new(Self { runtime, passing: Mutex::new(()), is_closed: Arc::default() })
    }

    fn pass<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(runtime) = &self.runtime else {
            let would_wait = || Err(Error::unavailable("the statement needs a thread"));
            return call.now_or_never().unwrap_or_else(would_wait);
        };
        let mut call = pin!(call);
        runtime.block_on(poll_fn(|context| {
            let _passing = self.passing.lock();
            match self.is_closed.load(Relaxed) {
                true => Poll::Ready(Err(Error::unavailable("the request has ended"))),
                false => call.as_mut().poll(context),
            }
        }))
    }
}

struct Closer(Arc<Gate>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.is_closed.store(true, Relaxed);
        drop(self.0.passing.lock());
    }
}

impl Graph {
    /// Runs `work` on a thread that may block. Its flag is set once nobody waits for the result.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Store, Arc<AtomicBool>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let thread = tokio::time::timeout_at(self.transaction.deadline().into(), THREADS.acquire());
        let thread = thread.await.map_err(|_| {
            Error::unavailable("too many Cypher statements were running until the deadline")
        })?;
        let closer = Closer(Gate::new(Some(Handle::current())));
        let mut store = Blocking::new(self, closer.0.clone())?;
        let outcome = tokio::task::spawn_blocking(move || {
            let (_thread, is_cancelled) = (thread, store.gate.is_closed.clone());
            work(&mut store, is_cancelled)
        });
        outcome
            .await
            .map_err(|_| Error::internal("the statement ran into a bug: see the server's log"))?
    }

    /// Runs `work`, which must not write, on this thread. A read that would have to wait fails.
    pub fn run_in_place<T>(&self, work: impl FnOnce(&mut dyn Store) -> Result<T>) -> Result<T> {
        work(&mut Blocking::new(self, Gate::new(None))?)
    }
}

struct Blocking {
    graph: Graph,
    unguarded: Graph,
    indexes: Vec<Index>,
    kept_edges: Option<(EdgeCache, Editions)>,
    gate: Arc<Gate>,
}

struct Paged<Next>(Next);

impl<T, Next: FnMut(usize) -> Result<Vec<T>>> Pages<T> for Paged<Next> {
    fn next(&mut self, at_most: usize) -> Result<Vec<T>> {
        self.0(at_most)
    }
}

impl Blocking {
    fn new(graph: &Graph, gate: Arc<Gate>) -> Result<Self> {
        let editions = graph.transaction.editions(graph.layout.adjacency);
        Ok(Self {
            indexes: graph.indexes()?,
            kept_edges: graph.edge_cache.clone().zip(editions),
            unguarded: graph.clone(),
            graph: graph.clone(),
            gate,
        })
    }

    fn cursor<T: Send + 'static>(&self, mut walk: Walk<T>) -> Result<Cursor<T>> {
        let gate = self.gate.clone();
        Ok(Box::new(Paged(move |at_most| gate.pass(walk.next(at_most)))))
    }
}

impl Store for Blocking {
    fn nodes(&mut self, ids: &[NodeId], keys: Option<&[Name]>) -> Result<Vec<Option<Node>>> {
        self.gate.pass(self.graph.nodes(ids, keys))
    }

    fn have_label(&mut self, ids: &[NodeId], label: &str) -> Result<Vec<bool>> {
        self.gate.pass(self.graph.have_label(ids, label))
    }

    fn edge_properties(&mut self, edges: &[Edge]) -> Result<Vec<Option<Map>>> {
        self.gate.pass(self.graph.edge_properties(edges))
    }

    fn find_edges(&mut self, ids: &[EdgeId]) -> Result<Vec<Option<Edge>>> {
        self.gate.pass(self.graph.find_edges(ids))
    }

    fn scan_nodes(&mut self, label: Option<&str>) -> Result<Cursor<NodeId>> {
        self.cursor(self.graph.scan_nodes(label))
    }

    fn scan_edges(&mut self, kind: Option<&str>) -> Result<Cursor<Edge>> {
        self.cursor(self.graph.scan_edges(kind))
    }

    fn expand(
        &mut self,
        from: &[NodeId],
        direction: Direction,
        kinds: &[Name],
    ) -> Result<Cursor<(usize, Edge)>> {
        let Some(kept) = &mut self.kept_edges else {
            return self.cursor(self.graph.expand(from, direction, kinds));
        };
        let gate = self.gate.clone();
        let mut edges = gate.pass(Expansion::start(&self.graph, kept, from, direction, kinds))?;
        Ok(Box::new(Paged(move |at_most| gate.pass(edges.next(at_most)))))
    }

    fn edges_between(
        &mut self,
        pairs: &[(NodeId, NodeId)],
        direction: Direction,
        kinds: &[Name],
    ) -> Result<Cursor<(usize, Edge)>> {
        self.cursor(self.graph.edges_between(pairs, direction, kinds))
    }

    fn seek(&mut self, index: &Index, seeks: &[Seek]) -> Result<Cursor<(usize, NodeId)>> {
        match self.gate.pass(self.graph.look_up(index, seeks))? {
            Some(found) => listed(found.into_iter()),
            None => self.cursor(self.graph.seek(&index.name, seeks)?),
        }
    }

    fn estimate_nodes(&mut self, label: Option<&str>, at_most: usize) -> Result<usize> {
        Ok(self.gate.pass(self.graph.advisory().scan_nodes(label).next(at_most))?.len())
    }

    fn estimate_seek(&mut self, index: &Index, seek: &Seek, at_most: usize) -> Result<usize> {
        let mut walk = self.graph.advisory().seek(&index.name, std::slice::from_ref(seek))?;
        Ok(self.gate.pass(walk.next(at_most))?.len())
    }

    fn indexes(&self) -> Vec<Index> {
        self.indexes.clone()
    }

    fn labels(&mut self) -> Result<Vec<Name>> {
        self.gate.pass(self.graph.labels())
    }

    fn edge_kinds(&mut self) -> Result<Vec<Name>> {
        self.gate.pass(self.graph.edge_kinds())
    }

    fn property_keys(&mut self) -> Result<Vec<Name>> {
        self.gate.pass(self.graph.property_keys())
    }

    fn create_nodes(&mut self, nodes: &[Node]) -> Result<Vec<NodeId>> {
        self.gate.pass(self.graph.create_nodes(nodes))
    }

    fn create_edges(&mut self, edges: &[NewEdge]) -> Result<Vec<Edge>> {
        self.gate.pass(self.graph.create_edges(edges))
    }

    fn update_nodes(&mut self, changes: &[NodeChange<'_>]) -> Result<()> {
        let changes =
            changes.iter().map(|change| (change.id, Some(change.before), Some(change.after)));
        self.gate.pass(self.graph.change_nodes(changes.collect()))
    }

    fn update_edges(&mut self, changes: &[(&Edge, &Map)]) -> Result<()> {
        let update = |&(edge, properties): &(&Edge, &Map)| self.graph.update_edge(edge, properties);
        self.gate.pass(async { changes.iter().try_for_each(update) })
    }

    fn delete_edges(&mut self, edges: &[Edge]) -> Result<()> {
        self.gate.pass(async { edges.iter().try_for_each(|edge| self.graph.delete_edge(edge)) })
    }

    fn delete_nodes(&mut self, ids: &[NodeId]) -> Result<()> {
        self.gate.pass(self.graph.delete_nodes(ids))
    }

    fn guard(&mut self, is_guarded: bool) {
        self.graph = if is_guarded { self.unguarded.guarded() } else { self.unguarded.clone() };
    }
}
