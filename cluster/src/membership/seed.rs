//! A data directory that holds restored keys, and no cluster yet.
//!
//! Its first start founds one around them, with as many shards as it is told. The keys are in no
//! log, so each group begins as if its log had been cut behind them. A replica that is added later
//! can then only catch up from a snapshot, which has them.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use plait_core::{Error, Result, Timestamp};
use plait_storage::{Claim, Disk, Key, LogRecord, LogWrite, Settings, ShardRecord, Span, Version};
use serde::{Deserialize, Serialize};

use super::{NodeId, Topology};
use crate::Config;
use crate::codec::{decode_optional, encode};
use crate::consensus::{Entry, EntryId, Members, Payload};
use crate::shard::Applied;

/// Every write looks its key up first, which needs little more than the Bloom filters.
const SETTINGS: Settings =
    Settings { block_cache_bytes: 64 << 20, row_cache_bytes: 0, min_free_disk_bytes: 64 << 20 };

/// `LogRecord::Seed`.
#[derive(Serialize, Deserialize)]
enum Stage {
    Loading,
    /// No key was committed after this.
    Whole(Timestamp),
}

/// A directory that is being filled. Until [`Self::finish`], no node starts on it. Its calls block.
pub struct Seed {
    disk: Arc<Disk>,
}

impl Seed {
    pub fn create(path: &Path) -> Result<Self> {
        Self::check_room(path)?;
        let disk = Disk::open(path, SETTINGS)?;
        if disk.log.record(LogRecord::Identity)?.is_some() || stage(&disk)?.is_some() {
            return Err(not_empty(path));
        }
        disk.log.write(vec![LogWrite::Set(LogRecord::Seed, encode(&Stage::Loading))])?;
        Ok(Self { disk })
    }

    /// Refuses a path that holds anything, and writes nothing.
    pub fn check_room(path: &Path) -> Result<()> {
        let mut entries = std::fs::read_dir(path).into_iter().flatten().flatten();
        // The root of a fresh volume holds `lost+found`.
        let is_empty = entries.all(|entry| entry.file_name() == "lost+found");
        if is_empty && !path.is_file() { Ok(()) } else { Err(not_empty(path)) }
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// No key may be given twice in one call.
    pub fn put(&self, entries: &[(Key, Version)]) -> Result<()> {
        let size = |(key, version): &(Key, Version)| key.as_bytes().len() + version.value.len();
        self.disk.claim_space(Claim::New, entries.iter().map(size).sum())?;
        let mut batch = self.disk.store.batch();
        for (key, version) in entries {
            batch.set(key, Some(&version.value), version.committed)?;
        }
        batch.commit()
    }

    /// The cluster's history starts at `snapshot`, and all its timestamps are later.
    pub fn finish(self, snapshot: Timestamp) -> Result<()> {
        self.disk.store.flush()?;
        self.disk.reclaim_before(snapshot)?;
        self.disk.log.write(vec![LogWrite::Set(LogRecord::Seed, encode(&Stage::Whole(snapshot)))])
    }
}

fn not_empty(path: &Path) -> Error {
    Error::bad_request(format!(
        "{} is not empty: a backup is restored only into a new or empty directory",
        path.display()
    ))
}

fn stage(disk: &Disk) -> Result<Option<Stage>> {
    decode_optional(disk.log.record(LogRecord::Seed)?)
}

/// Refuses a start that would serve part of a backup, or mix one into another cluster.
pub fn check(config: &Config, disk: &Disk) -> Result<()> {
    let path = config.data.display();
    match stage(disk)? {
        Some(Stage::Loading) => Err(Error::corruption(format!(
            "the restore into {path} did not finish: delete the directory, and restore again"
        ))),
        Some(Stage::Whole(_)) if !config.join.is_empty() => Err(Error::bad_request(format!(
            "{path} holds a restored backup, which starts a new cluster: start this node without \
             --join, and join the others to it with empty directories"
        ))),
        Some(Stage::Whole(_)) | None => Ok(()),
    }
}

/// Gives the founder's groups their first state. Call it before any starts. A crash repeats it.
pub fn plant(disk: &Disk, topology: &Topology) -> Result<()> {
    let Some(Stage::Whole(snapshot)) = stage(disk)? else { return Ok(()) };
    let id = EntryId { term: 0, primary: NodeId::FOUNDER, index: 1 };
    let members = Members { voters: vec![[id.primary].into()], nodes: [id.primary].into() };
    let mut applied = Applied { newest_commit: snapshot, sealed: snapshot, ..Applied::default() };
    applied.progress.advance(&Entry { id, payload: Payload::Members(members), body: Bytes::new() });

    let (mut batch, mut writes) = (disk.store.batch(), vec![LogWrite::Unset(LogRecord::Seed)]);
    for span in topology.spans() {
        applied.reserved = if span == Span::META { snapshot } else { Timestamp::ZERO };
        batch.set_record(span.shard, ShardRecord::Applied, &encode(&applied));
        writes.push(LogWrite::Set(LogRecord::Purged(span.shard), encode(&id)));
    }
    batch.commit()?;
    disk.store.flush()?;
    disk.log.write(writes)
}
