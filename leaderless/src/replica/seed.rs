//! Puts the records of a backup into a directory on which no node has run yet.

use bytes::Bytes;
use plait_cluster::Key;
use plait_core::{Error, Result};
use plait_storage::{Claim, Disk, Span, SyncedBatch};

use super::draft::Draft;
use crate::layout;
use crate::record::{self, Records};

/// Records that are known to be sound.
pub struct Seedlings(Records);

impl Seedlings {
    pub fn decode(stored: &[(Key, Bytes)]) -> Result<Self> {
        let decode = |(key, stored): &(Key, Bytes)| {
            if !Span::RING.contains(key.position()) || layout::row_of(key).is_none() {
                return Err(Error::corruption("the key of a leaderless record is malformed"));
            }
            Ok((key.clone(), layout::decode_record(stored)?))
        };
        stored.iter().map(decode).collect::<Result<_>>().map(Self)
    }

    /// Blocks until they are synced.
    pub fn plant(self, disk: &Disk) -> Result<()> {
        disk.claim_space(Claim::New, record::size_bytes(&self.0))?;
        let (mut draft, mut batch) = (Draft::new(disk.synced.view()), SyncedBatch::default());
        draft.merge(self.0)?;
        draft.finish(&mut batch)?;
        disk.synced.write(batch)
    }
}
