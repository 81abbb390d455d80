//! Whole results that a node keeps, so that their later pages cost no second run.
//!
//! This is only a cache. A cursor names its result by a digest of the contents, and a node that
//! does not hold it runs the pipeline again at the cursor's snapshot, and compares the digests.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use plait_core::Result;
use plait_spill::{Scratch, Spool, Spooler};
use xxhash_rust::xxh3::Xxh3;

const MAX_RESULTS: usize = 64;
const IDLE: Duration = Duration::from_secs(60);
/// A result larger than half of this is in a scratch file.
const MEMORY_BYTES: usize = 2 << 20;
const DOCUMENTS_PER_MARK: usize = 256;

/// Each document's JSON.
pub struct Held {
    pub digest: u128,
    spool: Spool,
    /// Where every [`DOCUMENTS_PER_MARK`]th starts.
    marks: Vec<u64>,
}

impl Held {
    pub fn of(documents: impl Iterator<Item = Result<Bytes>>, scratch: Scratch) -> Result<Self> {
        let mut spooler = Spooler::new(scratch, MEMORY_BYTES);
        let (mut digest, mut marks) = (Xxh3::new(), Vec::new());
        for (index, document) in documents.enumerate() {
            if index % DOCUMENTS_PER_MARK == 0 {
                marks.push(spooler.offset());
            }
            let document = document?;
            digest.update(&document);
            spooler.push(&document)?;
        }
        Ok(Self { digest: digest.digest128(), spool: spooler.finish()?, marks })
    }

    pub fn documents_from(
        &self,
        index: usize,
    ) -> Result<impl Iterator<Item = Result<Bytes>> + use<>> {
        let mark = self.marks.get(index / DOCUMENTS_PER_MARK);
        let mut reader = self.spool.reader_at(mark.copied().unwrap_or(u64::MAX));
        for _ in 0..index % DOCUMENTS_PER_MARK {
            reader.read()?;
        }
        Ok(std::iter::from_fn(move || {
            reader.read().map(|document| document.map(Bytes::copy_from_slice)).transpose()
        }))
    }
}

/// One node's. Cheap to clone.
#[derive(Clone, Default)]
pub struct HeldResults(Arc<Mutex<HashMap<u128, Kept>>>, Owner);

/// Mixed into each digest, so that a cursor finds only what its sender was allowed to compute.
type Owner = u128;

struct Kept {
    result: Arc<Held>,
    last_used: Instant,
}

impl HeldResults {
    pub(crate) fn of(&self, owner: Owner) -> Self {
        Self(self.0.clone(), owner)
    }

    pub(crate) fn get(&self, digest: u128) -> Option<Arc<Held>> {
        self.0.lock().get(&(digest ^ self.1)).map(|kept| kept.result.clone())
    }

    /// Holds it until it has been idle for a while, or is the stalest of too many.
    pub(crate) fn keep(&self, result: Arc<Held>) {
        let (digest, mut results) = (result.digest ^ self.1, self.0.lock());
        if results.insert(digest, Kept { result, last_used: Instant::now() }).is_none() {
            tokio::spawn(self.of(0).forget_when_idle(digest));
        }
        if results.len() > MAX_RESULTS
            && let Some((&stalest, _)) = results.iter().min_by_key(|(_, kept)| kept.last_used)
        {
            results.remove(&stalest);
        }
    }

    pub(crate) fn forget(&self, digest: u128) {
        // Closing a large file takes a while, so that is done outside the lock.
        let _removed = self.0.lock().remove(&(digest ^ self.1));
    }

    async fn forget_when_idle(self, digest: u128) {
        let idle_at = || self.0.lock().get(&digest).map(|kept| kept.last_used + IDLE);
        while let Some(time) = idle_at().filter(|&time| time > Instant::now()) {
            tokio::time::sleep_until(time.into()).await;
        }
        self.forget(digest);
    }
}
