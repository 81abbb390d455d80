//! What a node tells its operator: metrics, log lines, and the ids that tie those to requests.
//!
//! A request pays for a random id, two readings of the clock and two updates of metrics. All else
//! is read when `/metrics` is scraped, or worked out once a request has turned out slow.
//!
//! Labels hold only routes, codes, shards and nodes, so no request can add a series. Of a request,
//! the log gets its route, the name of its object and the [`shape`] of its query: no header, no
//! key and no value.

mod cluster;
mod limits;
mod line;
mod log;
mod metrics;
mod process;
mod shape;
mod slow;
mod storage;
mod visit;

use std::time::Duration;

use plait_core::Result;

pub use limits::watched_limit;
pub use line::LogFormat;
pub use log::flush_log;
pub use metrics::{METRICS_MEDIA_TYPE, scrape};
pub use visit::{Ending, Visit, note_body, note_route, pass_on_request_id};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub log_format: LogFormat,
    /// Requests that take this long are logged.
    pub slow_query: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { log_format: LogFormat::Text, slow_query: Duration::from_secs(1) }
    }
}

/// Once for a process.
pub fn start(settings: Settings) -> Result<()> {
    process::note_start();
    slow::set_threshold(settings.slow_query);
    log::start(settings.log_format)
}
