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

use parking_lot::Mutex;
use plait_core::{Error, Result};
use plait_property::{
    Cursor, Direction, Edge, EdgeId, Index, Map, Name, NewEdge, Node, NodeChange, NodeId, Pages,
    Seek, Store,
};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::{Graph, Walk};

/// A statement's reads need threads from the same pool, so statements must never hold all of it.
static THREADS: Semaphore = Semaphore::const_new(128);

struct Gate {
    runtime: Handle,
    /// Held while a call is being polled, so that closing waits for the step that is under way.
    passing: Mutex<()>,
    is_closed: Arc<AtomicBool>,
}

impl Gate {
    fn pass<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let mut call = pin!(call);
        self.runtime.block_on(poll_fn(|context| {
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
        let gate =
            Gate { runtime: Handle::current(), passing: Mutex::new(()), is_closed: Arc::default() };
        let closer = Closer(Arc::new(gate));
        let mut store = Blocking {
            indexes: self.indexes()?,
            unguarded: self.clone(),
            graph: self.clone(),
            gate: closer.0.clone(),
        };
        let outcome = tokio::task::spawn_blocking(move || {
            let (_thread, is_cancelled) = (thread, store.gate.is_closed.clone());
            work(&mut store, is_cancelled)
        });
        outcome
            .await
            .map_err(|_| Error::internal("the statement ran into a bug: see the server's log"))?
    }
}

struct Blocking {
    graph: Graph,
    unguarded: Graph,
    indexes: Vec<Index>,
    gate: Arc<Gate>,
}

struct BlockingWalk<T>(Walk<T>, Arc<Gate>);

impl<T: Send> Pages<T> for BlockingWalk<T> {
    fn next(&mut self, at_most: usize) -> Result<Vec<T>> {
        self.1.pass(self.0.next(at_most))
    }
}

impl Blocking {
    fn cursor<T: Send + 'static>(&self, walk: Walk<T>) -> Result<Cursor<T>> {
        Ok(Box::new(BlockingWalk(walk, self.gate.clone())))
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
        self.cursor(self.graph.expand(from, direction, kinds))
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
        self.cursor(self.graph.seek(&index.name, seeks)?)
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
