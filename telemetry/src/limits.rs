//! How near the node is to the limits past which it refuses work.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::metrics::Sheet;

static WATCHED: Mutex<Vec<(&str, usize, Arc<Semaphore>)>> = Mutex::new(Vec::new());

/// A semaphore for the limit that `setting` names, whose use shows in the metrics.
pub fn watched_limit(setting: &'static str, limit: usize) -> Arc<Semaphore> {
    let limit = limit.min(Semaphore::MAX_PERMITS);
    let free = Arc::new(Semaphore::new(limit));
    WATCHED.lock().push((setting, limit, free.clone()));
    free
}

pub fn describe(sheet: &mut Sheet) {
    let watched = WATCHED.lock();
    let limits = sheet.gauge("plait_limit", "A limit past which work is refused");
    for (setting, limit, _) in watched.iter() {
        limits.add(&[("setting", setting)], *limit as f64);
    }
    let used = sheet.gauge("plait_limit_used", "How much of that limit is taken");
    for (setting, limit, free) in watched.iter() {
        used.add(&[("setting", setting)], (limit - free.available_permits()) as f64);
    }
}
