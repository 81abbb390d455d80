//! The way of log lines to standard error.
//!
//! A thread of its own writes them, so a reader that stalls costs lines and holds up no request
//! and no heartbeat.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use plait_core::{Error, Result};
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::line::{Line, LogFormat};
use crate::visit;

const DEFAULT_FILTER: &str = "warn,plait=info,openraft=off,chitchat=off";
const QUEUED_LINES: usize = 4096;
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

pub static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);
static QUEUE: OnceLock<mpsc::SyncSender<Job>> = OnceLock::new();

enum Job {
    Write(String),
    Report(mpsc::Sender<()>),
}

pub fn start(format: LogFormat) -> Result<()> {
    let filter = std::env::var("PLAIT_LOG").unwrap_or_else(|_| DEFAULT_FILTER.into());
    let filter = EnvFilter::try_new(filter)
        .map_err(|error| Error::bad_request(format!("PLAIT_LOG is malformed: {error}")))?;
    let (queue, jobs) = mpsc::sync_channel(QUEUED_LINES);
    let write = move || {
        for job in jobs {
            match job {
                Job::Write(line) => _ = std::io::stderr().write_all(line.as_bytes()),
                Job::Report(done) => _ = done.send(()),
            }
        }
    };
    std::thread::Builder::new()
        .name("plait-stderr".into())
        .spawn(write)
        .map_err(|error| Error::internal(format!("cannot start the thread that logs: {error}")))?;
    _ = QUEUE.set(queue);
    tracing_subscriber::registry().with(filter).with(Lines(format)).init();
    let plain_report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !tracing::enabled!(tracing::Level::ERROR) {
            return plain_report(panic);
        }
        let trace = Backtrace::capture();
        let trace = (trace.status() == BacktraceStatus::Captured).then(|| trace.to_string());
        tracing::error!(thread = std::thread::current().name(), backtrace = trace, "{panic}");
        flush_log();
    }));
    Ok(())
}

/// Waits until the lines so far are written, unless their reader has stalled.
pub fn flush_log() {
    let (done, written) = mpsc::channel();
    if QUEUE.get().is_some_and(|queue| queue.try_send(Job::Report(done)).is_ok()) {
        _ = written.recv_timeout(FLUSH_PATIENCE);
    }
}

struct Lines(LogFormat);

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (level, target) = (event.metadata().level().as_str(), event.metadata().target().into());
        let mut line = Line { level, target, ..Line::default() };
        _ = SystemTime.format_time(&mut Writer::new(&mut line.time));
        line.fields.extend(visit::request_id().map(|id| ("request_id".into(), id.into())));
        event.record(&mut line);
        let job = Job::Write(line.write(self.0));
        if QUEUE.get().is_some_and(|queue| queue.try_send(job).is_err()) {
            DROPPED_LINES.fetch_add(1, Relaxed);
        }
    }
}
