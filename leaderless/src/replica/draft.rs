//! The changes of one batch, worked out in memory on top of what is stored.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use plait_cluster::{Direction, Key, ShardId};
use plait_core::{Error, Result, Timestamp};
use plait_peers::codec::{decode, encode};
use plait_storage::{SyncedBatch, SyncedView};

use crate::gap::{Gap, Gaps};
use crate::layout::{self, Marks, Partition, Purges, Sum};
use crate::message::{Change, Found, Outcome, Refusal};
use crate::record::{Actor, Record, Records, Stamp};

pub struct Draft<'a> {
    view: SyncedView<'a>,
    records: BTreeMap<Key, Drafted>,
    /// As stored, and as they are now.
    marks: BTreeMap<ShardId, (Marks, Marks)>,
}

#[derive(Default)]
struct Drafted {
    record: Record,
    /// The digest and the grave of what is stored.
    filed: Option<(u128, Option<Timestamp>)>,
}

impl Drafted {
    fn decode(key: &Key, stored: &[u8]) -> Result<Self> {
        let record = layout::decode_record(stored)?;
        Ok(Self { filed: Some((layout::digest(key, stored), record.dead_from())), record })
    }
}

impl<'a> Draft<'a> {
    pub fn new(view: SyncedView<'a>) -> Self {
        Self { view, records: BTreeMap::new(), marks: BTreeMap::new() }
    }

    /// After an error, but not after a refusal, the draft may hold half of the change.
    pub fn apply(
        &mut self,
        shard: ShardId,
        actor: Actor,
        change: Change,
    ) -> Result<Outcome<Found>> {
        let before = *self.purges(shard)?;
        let raised = match change {
            Change::Merge { era, .. } | Change::Add { era, .. } if era < before.fence => {
                return Ok(Err(Refusal::Fenced));
            }
            Change::Merge { era, .. } | Change::Add { era, .. } => Purges { era, ..before },
            Change::Raise(purges) | Change::Purge { purges, .. } => purges,
        };
        let purges = before.join(raised);
        *self.purges(shard)? = purges;
        let mut found = Found { era: purges.era, ..Found::default() };
        match change {
            Change::Merge { records, .. } => self.merge(records)?,
            Change::Add { known, key, by, now, .. } => {
                self.merge(known)?;
                found.records =
                    self.add(key, actor, by, now.max(Timestamp(purges.through.0 + 1)))?;
            }
            Change::Raise(_) => {}
            Change::Purge { dead, .. } => {
                dead.iter()
                    .try_for_each(|(key, dead)| self.load(key).map(|own| own.purge(dead)))?;
            }
        }
        Ok(Ok(found))
    }

    fn purges(&mut self, shard: ShardId) -> Result<&mut Purges> {
        let (_, marks) = match self.marks.entry(shard) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let marks = super::marks(&self.view, shard)?;
                let marks = marks.ok_or_else(|| Error::internal("a copy has lost its marks"))?;
                entry.insert((marks, marks))
            }
        };
        Ok(&mut marks.purges)
    }

    fn load(&mut self, key: &Key) -> Result<&mut Record> {
        let drafted = match self.records.entry(key.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(match self.view.get(&layout::record_key(key))? {
                    Some(stored) => Drafted::decode(key, &stored)?,
                    None => Drafted::default(),
                })
            }
        };
        Ok(&mut drafted.record)
    }

    pub fn merge(&mut self, records: Records) -> Result<()> {
        for (key, incoming) in records {
            let row = row_of(&key)?;
            if row == key {
                self.merge_gaps(&row, incoming.gaps)?;
                continue;
            }
            let cover = self.load(&row)?.gaps.cover(key.suffix());
            let record = self.load(&key)?;
            record.merge(incoming);
            record.hide(cover);
        }
        Ok(())
    }

    fn merge_gaps(&mut self, row: &Key, incoming: Gaps) -> Result<()> {
        let own = &mut self.load(row)?.gaps;
        let news: Vec<Gap> = incoming.iter().filter(|gap| !own.includes(gap)).cloned().collect();
        own.merge(incoming);
        let partition = Partition::of(row);
        for Gap { start, end, stamp } in news {
            let keys = partition.key(&start)..partition.key(&end);
            for (_, drafted) in self.records.range_mut(keys.clone()) {
                drafted.record.hide(Some(stamp));
            }
            // One by one, so that the values of a wide row are never all in memory.
            for pair in self.view.scan(layout::records(&keys), Direction::Forward) {
                let (stored_key, stored) = pair?;
                if let Entry::Vacant(entry) =
                    self.records.entry(layout::key_of_record(&stored_key)?)
                {
                    let mut drafted = Drafted::decode(entry.key(), &stored)?;
                    drafted.record.hide(Some(stamp));
                    drafted.record.puts.shrink_to_fit();
                    entry.insert(drafted);
                }
            }
        }
        Ok(())
    }

    /// Returns the counter's record.
    fn add(&mut self, key: Key, actor: Actor, by: i64, now: Timestamp) -> Result<Records> {
        let cover = self.load(&row_of(&key)?)?.gaps.cover(key.suffix());
        let record = self.load(&key)?;
        let latest = record.latest().max(cover.map(Stamp::latest).unwrap_or_default());
        let time = now.max(Timestamp(latest.0 + 1));
        record.add(actor, by, Stamp { time, written: time, nonce: fastrand::u64(..) });
        Ok([(key, record.clone())].into())
    }

    /// Puts what has changed into `batch`, with its digests, sums and graves.
    pub fn finish(self, batch: &mut SyncedBatch) -> Result<()> {
        let mut sums: BTreeMap<Vec<u8>, Sum> = BTreeMap::new();
        for (key, drafted) in self.records {
            let Some(change) = file(&key, drafted, batch) else { continue };
            for sum_key in [layout::leaf_key(&key), Partition::of(&key).sum_key()] {
                let sum = sums.entry(sum_key).or_default();
                *sum = sum.plus(change);
            }
        }
        for (key, change) in sums {
            let stored = self.view.get(&key)?.map_or(Ok(Sum::default()), |sum| decode(&sum))?;
            match stored.plus(change) {
                Sum { count: 0, .. } => batch.delete(&key),
                sum => batch.put(&key, &encode(&sum)),
            }
        }
        for (shard, (stored, marks)) in self.marks {
            if marks != stored {
                batch.put(&layout::marks_key(shard), &encode(&marks));
            }
        }
        Ok(())
    }
}

/// Returns what it adds to the sums, if the record has changed.
fn file(key: &Key, Drafted { record, filed }: Drafted, batch: &mut SyncedBatch) -> Option<Sum> {
    let stored = (!record.is_empty()).then(|| layout::encode_record(&record));
    let digest = stored.as_ref().map(|stored| layout::digest(key, stored));
    let (old_digest, old_grave) = filed.unzip();
    if digest == old_digest {
        return None;
    }
    if let Some((stored, digest)) = stored.zip(digest) {
        batch.put(&layout::record_key(key), &stored);
        batch.put(&layout::digest_key(key), &digest.to_be_bytes());
    } else {
        batch.delete(&layout::record_key(key));
        batch.delete(&layout::digest_key(key));
    }
    if let Some(dead_from) = old_grave.flatten() {
        batch.delete(&layout::grave_key(key, dead_from));
    }
    if let Some(dead_from) = record.dead_from() {
        batch.put(&layout::grave_key(key, dead_from), &[]);
    }
    let sum = |digest: Option<u128>| digest.map(Sum::of).unwrap_or_default();
    Some(sum(digest).minus(sum(old_digest)))
}

fn row_of(key: &Key) -> Result<Key> {
    layout::row_of(key).ok_or_else(|| Error::internal("a leaderless key has no row"))
}
