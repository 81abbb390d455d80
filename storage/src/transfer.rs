//! Copies a whole shard from one store to another, in bounded memory.
//!
//! The sender reads chunks from one consistent view. The receiver gathers them in a file, and
//! renames it once it is whole and synced. From that moment the copy replaces the shard: if the
//! node crashes while loading it, the next start loads it again before anything reads the shard.
//!
//! Either side may know of a split that the other does not. The receiver erases the span that it
//! held, and loads no more than that: the positions beyond may belong to another of its shards.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use plait_core::{Error, Result, Timestamp, ordered};
use rocksdb::{ReadOptions, Snapshot, WriteBatch};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::directory::io_error;
use crate::layout::{Family, SPACE_BYTES};
use crate::rocks::{self, failure};
use crate::{Disk, Position, Span, Store};

const CHUNK_BYTES: usize = 1 << 20;
/// A copy loads faster than it is flushed, and would otherwise fill every write buffer.
const UNFLUSHED_BYTES: usize = 32 << 20;
const PARTIAL: &str = "partial";
const WHOLE: &str = "whole";

#[derive(Serialize, Deserialize)]
struct Chunk {
    span: Span,
    /// The sender may have dropped versions before this.
    horizon: Timestamp,
    /// An index into [`Family::ALL`], a key and a value.
    pairs: Vec<(u8, Bytes, Bytes)>,
}

/// One shard as it was at one moment.
pub struct Export<'a> {
    store: &'a Store,
    view: Snapshot<'a>,
    span: Span,
}

impl Store {
    pub fn export(&self, span: Span) -> Export<'_> {
        Export { store: self, view: self.database.snapshot(), span }
    }

    /// Deletes everything of a shard, atomically. It is durable after the next flush.
    pub fn erase_shard(&self, span: Span) -> Result<()> {
        let export = self.export(span);
        let mut writes = WriteBatch::default();
        for family in Family::ALL {
            for (start, end) in export.key_ranges(family)? {
                writes.delete_range_cf(self.family(family), start, end);
            }
        }
        self.erase(writes)
    }
}

impl Export<'_> {
    /// Passes every chunk to `send`, in order, until that fails.
    pub fn send(&self, mut send: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
        let mut send_chunk = |pairs| {
            let chunk =
                Chunk { span: self.span, horizon: self.store.retention.reclaimable(), pairs };
            send(postcard::to_stdvec(&chunk).expect("a chunk is plain data").into())
        };
        let (mut pairs, mut size_bytes) = (Vec::new(), 0);
        for family in Family::ALL {
            for (start, end) in self.key_ranges(family)? {
                let mut bounds = rocks::between(start, end);
                bounds.fill_cache(false);
                let handle = self.store.family(family);
                for pair in self.view.iterator_cf_opt(handle, bounds, rocksdb::IteratorMode::Start)
                {
                    let (key, value) = pair.map_err(failure)?;
                    size_bytes += key.len() + value.len();
                    pairs.push((family as u8, key.into(), value.into()));
                    if size_bytes >= CHUNK_BYTES {
                        send_chunk(std::mem::take(&mut pairs))?;
                        size_bytes = 0;
                    }
                }
            }
        }
        send_chunk(pairs)
    }

    /// Where the shard's keys lie in one family: one range for each space that has any.
    fn key_ranges(&self, family: Family) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let (first, end) = (self.span.shard.0, self.span.end.0);
        if family == Family::Shards {
            return Ok(vec![(first.to_be_bytes().into(), (first + 1).to_be_bytes().into())]);
        }
        let handle = self.store.family(family);
        let mut cursor = self.view.raw_iterator_cf_opt(handle, ReadOptions::default());
        let mut ranges = Vec::new();
        cursor.seek_to_first();
        while let Some(key) = cursor.key() {
            let space = key[..SPACE_BYTES.min(key.len())].to_vec();
            let at = |position: u16| [&space[..], &position.to_be_bytes()].concat();
            cursor.seek(at(first));
            if cursor.key().is_some_and(|key| *key < *at(end)) {
                ranges.push((at(first), at(end)));
            }
            cursor.status().map_err(failure)?;
            let Some(next_space) = ordered::prefix_end(&space) else { break };
            cursor.seek(next_space);
        }
        cursor.status().map_err(failure)?;
        Ok(ranges)
    }
}

/// A copy of a shard that is still arriving. Dropping it discards it.
pub struct Incoming {
    file: File,
    path: PathBuf,
    size_bytes: u64,
}

impl Drop for Incoming {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Disk {
    /// `transfer` tells this copy apart from others that arrive at the same time.
    pub fn receive(&self, transfer: u64) -> Result<Incoming> {
        let path = self.directory.incoming().join(format!("{transfer:016x}.{PARTIAL}"));
        Ok(Incoming {
            file: File::create_new(&path).map_err(io_error("create", &path))?,
            path,
            size_bytes: 0,
        })
    }

    /// Adds a chunk, if the disk would still have room to load the copy. Once a copy is whole it
    /// must be loaded, or the node cannot start.
    pub fn append(&self, incoming: &mut Incoming, chunk: &[u8]) -> Result<()> {
        incoming.size_bytes += chunk.len() as u64;
        self.free_space.check(incoming.size_bytes + chunk.len() as u64)?;
        let header = [(chunk.len() as u64).to_be_bytes(), xxh3_64(chunk).to_be_bytes()].concat();
        let written =
            incoming.file.write_all(&header).and_then(|()| incoming.file.write_all(chunk));
        written.map_err(io_error("write", &incoming.path))
    }

    /// Replaces a shard, which ends at `held_end` here, with a whole copy, durably. Nothing may
    /// read or write it meanwhile.
    pub fn install(&self, incoming: Incoming, held_end: Position) -> Result<()> {
        let whole = incoming.path.with_extension(format!("{}.{WHOLE}", held_end.0));
        let synced = incoming.file.sync_all().and_then(|()| fs::rename(&incoming.path, &whole));
        synced.map_err(io_error("write", &whole))?;
        self.sync_incoming()?;
        self.load(&whole)
    }

    pub(crate) fn resume_installs(&self) -> Result<()> {
        let folder = self.directory.incoming();
        for entry in fs::read_dir(&folder).map_err(io_error("list", &folder))? {
            let path = entry.map_err(io_error("list", &folder))?.path();
            match path.extension().and_then(|extension| extension.to_str()) {
                Some(WHOLE) => self.load(&path)?,
                Some(PARTIAL) => fs::remove_file(&path).map_err(io_error("remove", &path))?,
                _ => {}
            }
        }
        Ok(())
    }

    fn load(&self, path: &Path) -> Result<()> {
        let mut file = BufReader::new(File::open(path).map_err(io_error("open", path))?);
        let held_end = path.file_stem().and_then(|stem| Path::new(stem).extension()?.to_str());
        let held_end = held_end.and_then(|end| end.parse().ok()).ok_or_else(|| damaged(path))?;
        let (held_end, mut kept) = (Position(held_end), None);
        let mut unflushed_bytes = 0;
        while let Some(chunk) = read_chunk(&mut file, path)? {
            if kept.replace(Span { end: chunk.span.end.min(held_end), ..chunk.span }).is_none() {
                self.store.erase_shard(Span { end: held_end, ..chunk.span })?;
            }
            self.reclaim_before(chunk.horizon)?;
            let mut writes = WriteBatch::default();
            for (family, key, value) in &chunk.pairs {
                let family = Family::ALL.get(usize::from(*family)).ok_or_else(|| damaged(path))?;
                let is_beyond = |position: &[u8]| *position >= held_end.0.to_be_bytes()[..];
                if *family == Family::Shards || !key.get(SPACE_BYTES..).is_some_and(is_beyond) {
                    writes.put_cf(self.store.family(*family), key, value);
                }
            }
            unflushed_bytes += writes.size_in_bytes();
            self.store.write(writes)?;
            if unflushed_bytes >= UNFLUSHED_BYTES {
                self.store.flush()?;
                unflushed_bytes = 0;
            }
        }
        let mut batch = self.store.batch();
        batch.set_span(kept.ok_or_else(|| damaged(path))?);
        batch.commit()?;
        self.store.flush()?;
        // Left behind, the copy would later undo whatever the shard applies from now on.
        fs::remove_file(path).map_err(io_error("remove", path))?;
        self.sync_incoming()
    }

    fn sync_incoming(&self) -> Result<()> {
        let folder = self.directory.incoming();
        File::open(&folder).and_then(|folder| folder.sync_all()).map_err(io_error("sync", &folder))
    }
}

fn read_chunk(file: &mut BufReader<File>, path: &Path) -> Result<Option<Chunk>> {
    if file.fill_buf().map_err(io_error("read", path))?.is_empty() {
        return Ok(None);
    }
    let mut read_number = || {
        let mut bytes = [0; 8];
        file.read_exact(&mut bytes).map(|()| u64::from_be_bytes(bytes)).map_err(|_| damaged(path))
    };
    let (length, checksum) = (read_number()?, read_number()?);
    let mut bytes = Vec::new();
    file.take(length).read_to_end(&mut bytes).map_err(io_error("read", path))?;
    if xxh3_64(&bytes) != checksum {
        return Err(damaged(path));
    }
    postcard::from_bytes(&bytes).map(Some).map_err(|_| damaged(path))
}

fn damaged(path: &Path) -> Error {
    Error::corruption(format!("{} is corrupt", path.display()))
}
