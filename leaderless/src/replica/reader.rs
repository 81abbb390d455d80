//! Reads of one copy, as it was at one moment.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use plait_cluster::host::Host;
use plait_cluster::{Direction, Key, faults};
use plait_core::{Result, Timestamp};
use plait_peers::codec::encode;
use plait_storage::{Claim, Span, SyncedView};

use crate::layout::{self, Partition, Purges};
use crate::message::{Address, BATCH_BYTES, Found, Outcome, Probed, Read, Refusal};
use crate::record::{Record, Records};

const BRIEF_SCAN_RECORDS: usize = 256;

pub struct Reader<'a> {
    host: &'a Host,
    pub(super) view: SyncedView<'a>,
    pub(super) span: Span,
    pub purges: Purges,
}

/// Gathers a reply.
#[derive(Default)]
struct Page {
    records: Records,
    size_bytes: usize,
    last_row: Option<Key>,
}

impl<'a> Reader<'a> {
    pub fn open(host: &'a Host, address: Address) -> Outcome<Self> {
        // In this order: a copy is erased only after the topology that ends it has been adopted.
        let (view, topology) = (host.disk().synced.view(), host.topology());
        let (placement, tenure) = super::admit(&topology, host.id(), address)?;
        let marks = super::marks(&view, address.shard)?.filter(|marks| marks.tenure == tenure);
        let marks = marks.ok_or_else(|| Refusal::Away("it is preparing its copy".into()))?;
        Ok(Self { host, view, span: placement.span, purges: marks.purges })
    }

    /// Whether it is so little work that a change of thread would cost more.
    pub fn is_brief(&self, read: &Read) -> Result<bool> {
        let range = match read {
            Read::Get(_) => return Ok(true),
            Read::Probe { ranges, .. } => return Ok(ranges.is_empty()),
            Read::Scan { count, .. } if *count > BRIEF_SCAN_RECORDS => return Ok(false),
            Read::Scan { range, .. } => range,
        };
        let mut positions = range.positions(Span::RING);
        let only = positions.next().filter(|_| positions.next().is_none());
        // Until they are compacted, a scan steps over all the cells that a range tombstone removed.
        match only.and_then(|position| layout::row_of(&range.bounds(position).start)) {
            Some(row) => Ok(self.digest(&row)?.is_none()),
            None => Ok(false),
        }
    }

    /// The encoded reply.
    pub fn read(&self, read: Read) -> Outcome<Vec<u8>> {
        Ok(match read {
            Read::Get(keys) => encode(&Outcome::Ok(self.get(&keys)?)),
            Read::Scan { range, direction, count } => {
                encode(&Outcome::Ok(self.scan(&range, direction, count)?))
            }
            Read::Probe { keys, ranges, size_bytes } => {
                let size_bytes = if faults::disk_full() { usize::MAX } else { size_bytes };
                self.host.disk().claim_space(Claim::New, size_bytes)?;
                encode(&Outcome::Ok(self.probe(&keys, &ranges)?))
            }
        })
    }

    pub fn record(&self, key: &Key) -> Result<Option<Record>> {
        let stored = self.view.get(&layout::record_key(key))?;
        stored.map(|stored| layout::decode_record(&stored)).transpose()
    }

    fn get(&self, keys: &[Key]) -> Result<Found> {
        let mut page = Page::default();
        for (key, next) in keys.iter().zip(1..) {
            page.add_row_of(self, key)?;
            page.add(key, self.record(key)?);
            if page.size_bytes >= BATCH_BYTES && next < keys.len() {
                return Ok(self.found(page, Some(key.clone())));
            }
        }
        Ok(self.found(page, None))
    }

    fn scan(
        &self,
        range: &plait_cluster::Range,
        direction: Direction,
        count: usize,
    ) -> Result<Found> {
        let (mut page, mut cursors) = (Page::default(), Vec::new());
        for position in range.positions(self.span) {
            let bounds = range.bounds(position);
            // Another replica may have cells in this row, although this one has only deleted them.
            page.add_row_of(self, &bounds.start)?;
            cursors.push(self.view.scan(layout::records(&bounds), direction));
        }
        let mut heads: BTreeMap<Bytes, (usize, Key, Bytes)> = BTreeMap::new();
        let mut advance = |index: usize, heads: &mut BTreeMap<_, _>| -> Result<()> {
            if let Some((stored_key, stored)) = cursors[index].next().transpose()? {
                let key = layout::key_of_record(&stored_key)?;
                heads.insert(
                    stored_key.slice_ref(layout::split(&stored_key)?.1),
                    (index, key, stored),
                );
            }
            Ok(())
        };
        (0..range.positions(self.span).count()).try_for_each(|index| advance(index, &mut heads))?;
        let mut taken = 0;
        loop {
            let head = match direction {
                Direction::Forward => heads.pop_first(),
                Direction::Reverse => heads.pop_last(),
            };
            let Some((_, (index, key, stored))) = head else { return Ok(self.found(page, None)) };
            page.add_row_of(self, &key)?;
            page.add(&key, Some(layout::decode_record(&stored)?));
            advance(index, &mut heads)?;
            taken += 1;
            if (taken >= count || page.size_bytes >= BATCH_BYTES) && !heads.is_empty() {
                return Ok(self.found(page, Some(key)));
            }
        }
    }

    fn found(&self, page: Page, stopped_at: Option<Key>) -> Found {
        Found { era: self.purges.era, records: page.records, stopped_at }
    }

    fn probe(&self, keys: &[Key], ranges: &[Range<Key>]) -> Result<Probed> {
        let mut latest = self.purges.through;
        for key in keys {
            latest = latest.max(self.record(key)?.unwrap_or_default().latest());
        }
        for pair in ranges
            .iter()
            .flat_map(|range| self.view.scan(layout::records(range), Direction::Forward))
        {
            latest = latest.max(layout::decode_record(&pair?.1)?.latest());
        }
        Ok(Probed { era: self.purges.era, latest })
    }

    /// The keys of the records that held something dead before `cutoff`.
    pub fn graves(
        &self,
        partition: Partition,
        cutoff: Timestamp,
    ) -> impl Iterator<Item = Result<Key>> {
        let graves = self.view.scan(partition.graves_before(cutoff), Direction::Forward);
        graves.map(|pair| Ok(layout::split_numbered(&pair?.0)?.1))
    }
}

impl Page {
    fn add(&mut self, key: &Key, record: Option<Record>) {
        if let Some(record) = record {
            self.size_bytes += key.as_bytes().len() + record.size_bytes();
            self.records.insert(key.clone(), record);
        }
    }

    /// The first row's tombstones do not count toward the size, or many of them could leave room
    /// for only one cell on each page.
    fn add_row_of(&mut self, reader: &Reader, key: &Key) -> Result<()> {
        if self.last_row.as_ref().is_some_and(|row| key.as_bytes().starts_with(row.as_bytes())) {
            return Ok(());
        }
        let Some(row) = layout::row_of(key) else { return Ok(()) };
        if !self.records.contains_key(&row) {
            let is_first = self.records.is_empty();
            self.add(&row, reader.record(&row)?);
            if is_first {
                self.size_bytes = 0;
            }
        }
        self.last_row = Some(row);
        Ok(())
    }
}
