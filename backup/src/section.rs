//! What a backup says: a start, any number of pages, and an end. Each is in postcard.
//!
//! Keys and values are those of data format 1, exactly as they are stored.

use plait_core::{Error, Result, Timestamp};
use plait_leaderless::{Seedlings, StoredRecords};
use plait_peers::codec;
use plait_storage::{Key, Position, Space, Version};
use serde::{Deserialize, Serialize};

use crate::frame::Unframer;

/// Later timestamps would not fit a JSON number, so no cluster has issued one.
const LATEST_SNAPSHOT: Timestamp = Timestamp(1 << 53);

#[derive(Serialize, Deserialize)]
pub enum Section {
    Start {
        snapshot: Timestamp,
    },
    /// In key order.
    Keys(Vec<(Key, Version)>),
    Leaderless(StoredRecords),
    /// With the number of keys and records before it.
    End {
        records: u64,
    },
}

impl Section {
    pub fn records(&self) -> u64 {
        match self {
            Self::Keys(entries) => entries.len() as u64,
            Self::Leaderless(records) => records.len() as u64,
            Self::Start { .. } | Self::End { .. } => 0,
        }
    }
}

/// A page that has been found sound.
pub enum Page {
    Keys(Vec<(Key, Version)>),
    Leaderless(Seedlings),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub snapshot: Timestamp,
    /// Stored keys: documents, cells, index entries and so on.
    pub records: u64,
    pub size_bytes: u64,
}

/// Checks a backup as it goes by, in pieces of any size.
#[derive(Default)]
pub struct Verifier {
    frames: Unframer,
    snapshot: Option<Timestamp>,
    records: u64,
    has_ended: bool,
}

impl Verifier {
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.push_with(bytes, &mut |_| Ok(()))
    }

    pub(crate) fn push_with(
        &mut self,
        bytes: &[u8],
        take: &mut dyn FnMut(Page) -> Result<()>,
    ) -> Result<()> {
        self.frames.push(bytes);
        while !self.has_ended
            && let Some(section) = self.frames.next_section()?
        {
            let page = self.accept(&section).map_err(|error| self.frames.damaged(error))?;
            page.map_or(Ok(()), &mut *take)?;
        }
        if self.has_ended && !self.frames.is_drained() {
            return Err(self.frames.damaged("it goes on after its end"));
        }
        Ok(())
    }

    /// How many have gone by.
    pub fn records(&self) -> u64 {
        self.records
    }

    pub fn finish(self) -> Result<Summary> {
        let (records, size_bytes) = (self.records, self.frames.offset);
        let snapshot = self.snapshot.filter(|_| self.has_ended).ok_or_else(|| {
            Error::corruption(format!(
                "the backup is incomplete: it breaks off after byte {size_bytes}"
            ))
        })?;
        Ok(Summary { snapshot, records, size_bytes })
    }

    fn accept(&mut self, section: &[u8]) -> Result<Option<Page>> {
        let section: Section = codec::decode(section)?;
        self.records += section.records();
        match (section, self.snapshot) {
            (Section::Start { snapshot }, None) if snapshot <= LATEST_SNAPSHOT => {
                self.snapshot = Some(snapshot);
            }
            (Section::Keys(entries), Some(snapshot)) if are_sound(&entries, snapshot) => {
                return Ok(Some(Page::Keys(entries)));
            }
            (Section::Leaderless(records), Some(_)) => {
                return Ok(Some(Page::Leaderless(Seedlings::decode(&records)?)));
            }
            (Section::End { records }, Some(_)) if records == self.records => self.has_ended = true,
            _ => return Err(Error::corruption("a section contradicts those before it, or itself")),
        }
        Ok(None)
    }
}

fn are_sound(entries: &[(Key, Version)], snapshot: Timestamp) -> bool {
    let topology = Space::TOPOLOGY.all();
    entries.is_sorted_by(|left, right| left.0 < right.0)
        && entries.iter().all(|(key, version)| {
            key.position() <= Position::META
                && version.committed <= snapshot
                && !topology.contains(key)
        })
}
