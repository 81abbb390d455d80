//! The places and keys of all the matches of a query, in order: an index made for one listing.
//!
//! It is sorted on disk if need be, and spares each further page a reading of every match. A node
//! keeps it for a while, but only as a cache: any other node makes its own from the same snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use plait_cluster::{Key, Transaction};
use plait_core::{Result, ordered};
use plait_spill::{Scratch, Sorter, Spool, Spooler};
use tokio::task::coop::consume_budget;

use crate::read::{Listed, Matches};

const RECORDS_PER_MARK: usize = 1024;
/// One that is larger than half of this is kept in a scratch file.
const KEPT_BYTES: usize = 2 << 20;
const MOST_KEPT: usize = 64;
const KEPT_FOR: Duration = Duration::from_secs(60);

static KEPT: Mutex<BTreeMap<u128, Arc<Ranking>>> = Mutex::new(BTreeMap::new());

pub(super) struct Ranking {
    /// Each record is a place, as a part of an ordered key, and a document's key.
    spool: Spool,
    /// The place and the offset of every [`RECORDS_PER_MARK`]th record.
    marks: Vec<(Vec<u8>, u64)>,
    pub has_spilled: bool,
}

impl Ranking {
    /// `matches` gives places.
    pub async fn of(mut matches: Matches, transaction: &Transaction) -> Result<Self> {
        let scratch = Scratch::new(
            transaction.clone(),
            Transaction::scratch_file,
            Transaction::claim_scratch,
            Transaction::check_deadline,
        );
        let memory_bytes = transaction.limits().max_query_memory_bytes / 2;
        let mut sorter = Sorter::new(scratch.clone(), memory_bytes);
        while let Some(hit) = matches.next_hit().await? {
            sorter.push(&Listed::decode(hit.output).place, hit.key.as_bytes())?;
        }
        let mut sorted = sorter.finish()?;
        let mut spooler = Spooler::new(scratch.clone(), KEPT_BYTES.min(memory_bytes));
        let (mut marks, mut joined, mut count) = (Vec::new(), Vec::new(), 0);
        while let Some(record) = sorted.read()? {
            if count % RECORDS_PER_MARK == 0 {
                marks.push((record.key.to_vec(), spooler.offset()));
            }
            joined.clear();
            ordered::push(&mut joined, record.key);
            joined.extend_from_slice(record.value);
            spooler.push(&joined)?;
            count += 1;
            consume_budget().await;
        }
        Ok(Self { spool: spooler.finish()?, marks, has_spilled: scratch.written_bytes() > 0 })
    }

    /// The keys of `count` documents, from those that lie after a place and then `skip` more.
    pub async fn keys(&self, after: &[u8], mut skip: usize, count: usize) -> Result<Vec<Key>> {
        let passed = self.marks.partition_point(|(place, _)| place.as_slice() <= after);
        let mut reader = self.spool.reader_at(self.marks[..passed].last().map_or(0, |mark| mark.1));
        let mut keys = Vec::new();
        while keys.len() < count
            && let Some(mut record) = reader.read()?
        {
            match ordered::take(&mut record)?.as_slice() > after {
                false => {}
                true if skip > 0 => skip -= 1,
                true => keys.push(Key::try_from(Bytes::copy_from_slice(record))?),
            }
            consume_budget().await;
        }
        Ok(keys)
    }

    pub fn kept(listing: u128) -> Option<Arc<Self>> {
        KEPT.lock().get(&listing).cloned()
    }

    pub fn has_room() -> bool {
        KEPT.lock().len() < MOST_KEPT
    }

    pub fn keep(self: Arc<Self>, listing: u128) {
        if Self::has_room() && KEPT.lock().insert(listing, self).is_none() {
            tokio::spawn(async move {
                tokio::time::sleep(KEPT_FOR).await;
                Self::forget(listing);
            });
        }
    }

    pub fn forget(listing: u128) {
        // Closing a large file takes a while, so that is done outside the lock.
        let _removed = KEPT.lock().remove(&listing);
    }
}
