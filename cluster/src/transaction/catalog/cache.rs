//! The keys of the catalog that requests have lately read, as of one version of it.
//!
//! Every timestamp names the catalog's version, so an entry is never used when it is stale.

use std::collections::HashMap;

use parking_lot::RwLock;
use plait_core::Timestamp;
use plait_storage::{Key, ShardId, Version};

use crate::local::Local;

const MOST_BYTES: usize = 4 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub struct CatalogCache(RwLock<Held>);

#[derive(Default)]
struct Held {
    version: u64,
    keys: HashMap<Key, Option<Version>, foldhash::fast::RandomState>,
    size_bytes: usize,
}

impl Local {
    /// What the key holds in the version that came with `granted`. `None` if this node cannot tell.
    pub(crate) fn cached(
        &self,
        key: &Key,
        version: u64,
        granted: Timestamp,
    ) -> Option<Option<Version>> {
        let held = self.catalog_cache.0.read();
        if let Some(found) = held.keys.get(key).filter(|_| held.version == version) {
            return Some(found.clone());
        }
        drop(held);
        let meta = self.replica(ShardId::META).filter(|it| it.state.applied_index() >= version)?;
        let found = meta.state.read(|store| store.get(key, granted)).ok()?;

        let mut held = self.catalog_cache.0.write();
        if held.version < version || held.size_bytes > MOST_BYTES {
            *held = Held { version, ..Held::default() };
        }
        if held.version == version {
            let value_bytes = found.as_ref().map_or(0, |found| found.value.len());
            held.size_bytes += key.as_bytes().len() + value_bytes + ENTRY_OVERHEAD_BYTES;
            held.keys.insert(key.clone(), found.clone());
        }
        Some(found)
    }
}
