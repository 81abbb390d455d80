//! Hands committed entries to a shard's machine, and lends its state out as a snapshot.
//!
//! No snapshot is ever built. The store is the snapshot: when a follower needs one, a thread
//! streams the shard out of a consistent view of it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use openraft::storage::{
    ApplyResponder, EntryResponder, RaftSnapshotBuilder, RaftStateMachine, Snapshot, SnapshotMeta,
};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use plait_core::{Error, Result};
use plait_storage::{Disk, Incoming, Span};
use tokio::sync::{mpsc, oneshot};

use super::record::{Entry, Progress, Types};
use crate::tasks::{Failure, blocking};

const APPLY_BYTES: usize = 4 << 20;

/// The state that a group's entries add up to. Its calls block, and come one at a time.
pub trait Machine: Send + Sync + 'static {
    /// The positions that the state covers, which an entry or a copy may narrow.
    fn span(&self) -> Span;
    fn progress(&self) -> Progress;
    /// Must give the same state on every replica: no clock, no randomness.
    fn apply(&self, entries: &[Entry]) -> Result<()>;
    /// Replaces the whole state with a copy from the primary.
    fn install(&self, copy: Incoming) -> Result<()>;
}

pub enum SnapshotData {
    /// Stands for the store as it is, only to let the log be cut.
    Nominal,
    /// The chunks start to flow once there is somewhere to send them.
    Outgoing(oneshot::Sender<mpsc::Sender<Result<Bytes>>>),
    Incoming(Incoming),
}

pub struct StateMachine {
    pub disk: Arc<Disk>,
    pub machine: Arc<dyn Machine>,
    pub failure: Failure,
}

impl StateMachine {
    async fn run(
        &self,
        work: impl FnOnce(&dyn Machine) -> Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let machine = self.machine.clone();
        // RocksDB may stall a write, and the heartbeats of every group share this thread.
        blocking(move || work(&*machine)).await.map_err(|error| {
            self.failure.report(error.clone());
            io::Error::other(error)
        })
    }

    async fn apply_part(
        &self,
        part: Vec<(Entry, Option<ApplyResponder<Types>>)>,
    ) -> io::Result<()> {
        let (entries, responders): (Vec<_>, Vec<_>) = part.into_iter().unzip();
        self.run(move |machine| machine.apply(&entries)).await?;
        responders.into_iter().flatten().for_each(|responder| responder.send(()));
        Ok(())
    }

    fn meta(&self) -> SnapshotMetaOf<Types> {
        let (last_log_id, last_membership) = self.machine.progress().to_raft();
        SnapshotMeta { last_log_id, last_membership }
    }
}

/// Holds what was applied when it was made, which the library has been told of by then.
pub struct Builder(SnapshotMetaOf<Types>);

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        Ok(Snapshot { meta: self.0.clone(), snapshot: SnapshotData::Nominal })
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Builder;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok(self.machine.progress().to_raft())
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (mut part, mut size_bytes) = (Vec::new(), 0);
        while let Some((entry, responder)) = entries.try_next().await? {
            if size_bytes >= APPLY_BYTES {
                self.apply_part(std::mem::take(&mut part)).await?;
                size_bytes = 0;
            }
            let entry = Entry::from(entry);
            size_bytes += entry.body.len();
            part.push((entry, responder));
        }
        self.apply_part(part).await
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder(self.meta())
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        data: SnapshotData,
    ) -> io::Result<()> {
        let SnapshotData::Incoming(copy) = data else {
            return Err(io::Error::other("only a received snapshot can be installed"));
        };
        self.run(move |machine| machine.install(copy)).await
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        let meta = self.meta();
        if meta.last_log_id.is_none() {
            return Ok(None);
        }
        let (disk, span) = (self.disk.clone(), self.machine.span());
        let (viewing, viewed) = oneshot::channel();
        let (start, started) = oneshot::channel::<mpsc::Sender<Result<Bytes>>>();
        std::thread::Builder::new().name("plait-snapshot".into()).spawn(move || {
            let export = disk.store.export(span);
            let _ = viewing.send(());
            let Ok(chunks) = started.blocking_recv() else { return };
            let send =
                |chunk| chunks.blocking_send(chunk).map_err(|_| Error::unavailable("given up"));
            // An empty chunk marks the end, so that a thread that dies does not pass for done.
            let _ = send(export.send(|chunk| send(Ok(chunk))).map(|()| Bytes::new()));
        })?;
        // Nothing is applied until this returns, so the view is exactly what `meta` describes.
        viewed.await.map_err(io::Error::other)?;
        Ok(Some(Snapshot { meta, snapshot: SnapshotData::Outgoing(start) }))
    }
}
