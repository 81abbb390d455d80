//! Reads of an arc of the ring across all spaces, in stored order: what a backup is made of.

use std::ops::Range;

use bytes::Bytes;
use plait_core::{Result, Timestamp, ordered};
use rocksdb::ReadOptions;

use crate::layout::Family;
use crate::rocks::failure;
use crate::{Key, Page, PageSize, Position, Store};

impl Store {
    /// The first page of the keys at `positions` that are not before `from`, as of `at`.
    pub fn dump(
        &self,
        positions: Range<Position>,
        from: &[u8],
        at: Timestamp,
        size: PageSize,
    ) -> Result<Page> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut cursor = self.database.raw_iterator_cf_opt(self.family(Family::Current), options);
        let (mut page, mut keys, mut bytes) = (Page::default(), 0, 0);
        cursor.seek(from);
        while let Some((key, stored)) = cursor.item() {
            let key = Key::try_from(Bytes::copy_from_slice(key))?;
            if positions.contains(&key.position()) {
                if let Some(version) = self.visible(&key, Bytes::copy_from_slice(stored), at)? {
                    bytes += key.as_bytes().len() + version.value.len();
                    page.entries.push((key.clone(), version));
                }
                cursor.next();
            } else if key.position() < positions.start {
                cursor.seek([&key.space_id()[..], &positions.start.0.to_be_bytes()].concat());
            } else {
                let Some(next_space) = ordered::prefix_end(key.space_id()) else { break };
                cursor.seek(next_space);
            }
            keys += 1;
            if keys >= size.keys || bytes >= size.bytes {
                page.stopped_at = Some(key);
                break;
            }
        }
        cursor.status().map_err(failure)?;
        self.check_horizon(at)?;
        Ok(page)
    }
}
