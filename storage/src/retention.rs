//! The clean-up of old versions.
//!
//! Reads before the *horizon* are refused. Compaction drops what only such reads could see, but
//! goes by a copy of the horizon that is durable and never ahead of it. A reader checks the
//! horizon after it has read, so it cannot miss a version and also miss the refusal.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use plait_core::{Error, Result, Timestamp};

use crate::layout::{Family, decode_changes_key, decode_version, trailing_number};
use crate::{Log, LogRecord, LogWrite, ShardRecord, Space};

pub struct Retention {
    horizon: AtomicU64,
    reclaimable: AtomicU64,
    saving: Mutex<()>,
}

pub fn load(log: &Log) -> Result<Retention> {
    let stored = log.record(LogRecord::Horizon)?;
    let horizon = stored.map_or(Ok(0), |bytes| trailing_number(&bytes))?;
    Ok(Retention { horizon: horizon.into(), reclaimable: horizon.into(), saving: Mutex::new(()) })
}

impl Retention {
    pub fn horizon(&self) -> Timestamp {
        Timestamp(self.horizon.load(SeqCst))
    }

    pub fn raise_horizon(&self, horizon: Timestamp) {
        self.horizon.fetch_max(horizon.0, SeqCst);
    }

    pub fn check(&self, read_at: Timestamp) -> Result<()> {
        if read_at >= self.horizon() {
            return Ok(());
        }
        Err(Error::expired(format!(
            "the timestamp {read_at} is older than the history kept (the limit history_ms)"
        )))
    }

    pub fn reclaimable(&self) -> Timestamp {
        Timestamp(self.reclaimable.load(SeqCst))
    }

    pub fn reclaim_before(&self, horizon: Timestamp, log: &Log) -> Result<()> {
        let _one_at_a_time = self.saving.lock();
        if horizon > self.reclaimable() {
            self.raise_horizon(horizon);
            log.write(vec![LogWrite::Set(LogRecord::Horizon, horizon.0.to_be_bytes().into())])?;
            self.reclaimable.store(horizon.0, SeqCst);
        }
        Ok(())
    }

    /// Whether compaction may drop this pair. What cannot be decoded is kept, for a read to report.
    pub fn is_obsolete(&self, family: Family, key: &[u8], value: &[u8]) -> bool {
        let horizon = self.reclaimable();
        let ends_before_horizon = || trailing_number(key).is_ok_and(|time| time < horizon.0);
        match family {
            Family::Current => decode_version(value).is_ok_and(|(committed, value)| {
                committed < horizon && (value.is_none() || key.starts_with(&Space::REPLIES.id))
            }),
            Family::History => ends_before_horizon(),
            Family::Changes => {
                decode_changes_key(key).is_ok_and(|(committed, _)| committed < horizon)
            }
            Family::Shards => ShardRecord::is_outcome(key) && ends_before_horizon(),
        }
    }
}
