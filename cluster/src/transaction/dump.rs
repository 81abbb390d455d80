//! Every key of a snapshot, page by page, whatever model it belongs to.
//!
//! What is left to read is kept as positions and a stored key, never as a shard. So a shard may
//! move or split between any two pages.

use std::ops::Range;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use plait_core::{ErrorKind, Result, ordered};
use plait_storage::{Key, Page, Position, Space, Span, Version};

use super::Transaction;
use super::catalog::{self, Object};
use crate::shard::DumpPage;
use crate::tasks;

/// These describe the cluster and its recent requests, and mean nothing in another.
const LEFT_OUT: [Space; 2] = [Space::TOPOLOGY, Space::REPLIES];
/// The shard map is looked at again after this long.
const ATTEMPT_PATIENCE: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

type SpaceId = [u8; 16];
type Entries = Vec<(Key, Version)>;

pub struct Dump {
    transaction: Transaction,
    /// The last one is next. The meta group comes first, since it says what has been dropped.
    rest: Vec<Rest>,
    dropped: Vec<Range<SpaceId>>,
    leaderless: Vec<Object>,
}

struct Rest {
    positions: Range<Position>,
    from: Vec<u8>,
}

impl Transaction {
    pub fn dump(&self) -> Dump {
        let whole = |span: Span| Rest { positions: span.start()..span.end, from: Vec::new() };
        Dump {
            transaction: self.clone(),
            rest: [Span::RING, Span::META].map(whole).into(),
            dropped: Vec::new(),
            leaderless: Vec::new(),
        }
    }
}

impl Dump {
    /// The next keys in stored order, which may be none; or `None` at the end.
    pub fn next_page(&mut self, deadline: Instant) -> BoxFuture<'_, Result<Option<Entries>>> {
        Box::pin(async move {
            let Some(mut rest) = self.rest.pop() else { return Ok(None) };
            let Page { mut entries, stopped_at } = self.fetch(&mut rest, deadline).await?;
            let definitions = Space::DEFINITIONS.all();
            for (key, version) in entries.iter().filter(|(key, _)| definitions.contains(key)) {
                let object = catalog::stored_object(key, &version.value)?;
                let runs = object.dropped_spaces().map(|run| id(run.start)..id(run.end));
                self.dropped.extend(runs);
                self.leaderless.extend(object.is_leaderless().then_some(object));
            }
            self.dropped.sort_by_key(|run| run.start);
            entries.retain(|(key, _)| self.skips_until(key).is_none());
            if let Some(last) = stopped_at {
                let from = self.skips_until(&last);
                rest.from = from.unwrap_or_else(|| ordered::successor(last.as_bytes()));
                self.rest.push(rest);
            }
            Ok(Some(entries))
        })
    }

    /// The objects whose records lie outside the snapshot, once the catalog has been read. Each is
    /// given out once.
    pub fn take_leaderless(&mut self) -> Vec<Object> {
        let has_catalog = self.rest.iter().all(|rest| rest.positions.start < Position::META);
        if has_catalog { std::mem::take(&mut self.leaderless) } else { Vec::new() }
    }

    /// Narrows `rest` to the shard in which it starts, and sets the other positions aside.
    async fn fetch(&mut self, rest: &mut Rest, deadline: Instant) -> Result<Page> {
        let (local, snapshot) = (&self.transaction.0.local, self.transaction.snapshot());
        loop {
            let span = local.topology().span_at(rest.positions.start);
            if span.end < rest.positions.end {
                let positions = span.end..std::mem::replace(&mut rest.positions.end, span.end);
                self.rest.push(Rest { positions, from: rest.from.clone() });
            }
            let (positions, from) = (rest.positions.clone(), rest.from.clone());
            let step = DumpPage { snapshot, positions, from };
            let give_up = deadline.min(tasks::within(ATTEMPT_PATIENCE));
            match local.ask(span, &step, give_up).await.map_err(|silence| silence.error) {
                Err(error)
                    if error.kind == ErrorKind::Unavailable
                        && tasks::within(RETRY_PAUSE) < deadline =>
                {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// If `key` is to be left out, the stored key up to which all others are too.
    fn skips_until(&self, key: &Key) -> Option<Vec<u8>> {
        let space = key.space_id();
        if LEFT_OUT.iter().any(|&left_out| id(left_out) == *space) {
            return ordered::prefix_end(space);
        }
        let run = self.dropped.get(self.dropped.partition_point(|run| run.end <= *space))?;
        run.contains(space).then(|| run.end.to_vec())
    }
}

fn id(space: Space) -> SpaceId {
    *space.all().space_id()
}
