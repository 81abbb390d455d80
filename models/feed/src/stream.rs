//! One open feed. It reads a page only when the client has room for it, so a slow client costs a
//! few pages of memory, holds no snapshot, and is unknown to the writers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, StreamExt};
use plait_cluster::{Feed, Node, Options, Place};
use plait_core::{Error, Result, Timestamp};
use plait_document::context_of;
use plait_query::{Filter, sized};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use crate::Model;
use crate::event::{Event, parse_filter};
use crate::source::Source;
use crate::transcript::{KEEP_ALIVE, Transcript};

/// The longest silence, also while a shard keeps the feed waiting.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(3);
/// After this long without an event the client is told how far it has come.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub struct Subscription {
    pub model: Model,
    pub name: String,
    /// The present, unless given.
    pub start: Option<Place>,
    /// The stream ends after the commits through this timestamp.
    pub through: Option<Timestamp>,
    /// JSON.
    pub filter: Option<String>,
}

pub struct Opened {
    /// No commit through this timestamp is in the stream.
    pub after: Timestamp,
    /// `text/event-stream`.
    pub body: BoxStream<'static, Bytes>,
}

/// The open feeds of one node. Cheap to clone.
#[derive(Clone)]
pub struct Feeds {
    node: Node,
    slots: Arc<Semaphore>,
    closing: CancellationToken,
}

impl Feeds {
    pub fn new(node: Node) -> Self {
        let slots = plait_telemetry::watched_limit("max_feeds", node.limits().max_feeds);
        Self { node, slots, closing: CancellationToken::new() }
    }

    /// Ends every stream, so that the node can stop and its clients resume elsewhere.
    pub fn close(&self) {
        self.closing.cancel();
    }

    /// `options` are those of a read. Their deadline holds only for the opening.
    pub fn open(
        &self,
        subscription: Subscription,
        options: Options,
    ) -> BoxFuture<'_, Result<Opened>> {
        Box::pin(async move {
            let slot = self.slots.clone().try_acquire_owned().map_err(|_| {
                Error::unavailable(format!(
                    "this node has too many open change feeds: the limit max_feeds is {}",
                    self.node.limits().max_feeds
                ))
            })?;
            let reader = Reader::open(&self.node, subscription, options).await?;
            let after = reader.feed.place().settled();
            let (sender, receiver) = mpsc::channel(1);
            // A task of its own: the body is not polled while the client is slow, and a read that is
            // suspended half-way could hold a connection between nodes.
            tokio::spawn(self.closing.clone().run_until_cancelled_owned(async move {
                tokio::select! {
                    () = reader.run(&sender) => {}
                    () = sender.closed() => {}
                }
            }));
            let body = stream::unfold((receiver, slot), |(mut receiver, slot)| async move {
                let next = tokio::time::timeout(KEEP_ALIVE_INTERVAL, receiver.recv()).await;
                Some((next.unwrap_or(Some(Bytes::from_static(KEEP_ALIVE)))?, (receiver, slot)))
            });
            Ok(Opened { after, body: body.fuse().boxed() })
        })
    }
}

struct Reader {
    node: Node,
    options: Options,
    feed: Feed,
    through: Timestamp,
    source: Source,
    filter: Filter,
    transcript: Transcript,
}

impl Reader {
    async fn open(node: &Node, subscription: Subscription, options: Options) -> Result<Self> {
        let Subscription { model, name, start, through, filter } = subscription;
        let present = node.begin(options.clone()).await?;
        let filter = filter.map(|text| parse_filter(&text, &context_of(&present)));
        let filter =
            filter.transpose().map_err(|error| error.at("the filter"))?.unwrap_or_default();
        model.admit(&present, &name).await?;
        let start = start.unwrap_or(Place::after(present.snapshot()));
        let feed = Feed::new(node, model.kind(), &name, start.clone());
        feed.check(&present.unrestricted()).await?;
        let through = through.unwrap_or(Timestamp::MAX);
        if Place::after(through) < start {
            return Err(Error::bad_request(format!(
                "through is {through}, which lies before the start of the feed: give an earlier start with after"
            )));
        }
        let (source, transcript) = (Source::new(model, &start), Transcript::new(start));
        Ok(Self { node: node.clone(), options, feed, through, source, filter, transcript })
    }

    async fn run(mut self, client: &mpsc::Sender<Bytes>) {
        let progress_interval = PROGRESS_INTERVAL.min(self.node.limits().history / 8);
        let (mut last_sent, mut is_caught_up, mut is_over) = (Instant::now(), false, false);
        loop {
            if !self.transcript.text.is_empty() {
                let text = std::mem::take(&mut self.transcript.text);
                if client.send(text.into()).await.is_err() {
                    return;
                }
                last_sent = Instant::now();
            }
            if is_over || client.reserve().await.is_err() {
                return;
            }
            if is_caught_up {
                self.feed.wait().await;
            }
            match self.read_page().await {
                Ok(is_at_present) => {
                    (is_caught_up, is_over) = (is_at_present, self.is_through());
                    let is_quiet = self.transcript.text.is_empty();
                    if is_over || is_quiet && last_sent.elapsed() >= progress_interval {
                        self.transcript.tell_progress(self.feed.place());
                    }
                }
                Err(error) => {
                    self.transcript.fail(&error);
                    is_over = true;
                }
            }
        }
    }

    fn is_through(&self) -> bool {
        self.feed.place().committed() > self.through
    }

    /// Returns whether it has reached the present.
    async fn read_page(&mut self) -> Result<bool> {
        let deadline = Instant::now() + self.node.limits().query_timeout;
        let present = self.node.begin(Options { deadline, ..self.options.clone() }).await?;
        let until = present.at(self.through.min(present.snapshot()))?;
        let Some(page) = self.feed.read(&until.unrestricted()).await? else { return Ok(true) };
        let events = self.source.events(&page, &until).await?;
        let (context, is_extended) = (context_of(&until), self.source.model == Model::Collection);
        sized(events.iter().map(Event::size_bytes).sum(), || {
            for event in events {
                match event.passes(&self.filter, is_extended, &context) {
                    Ok(true) => self.transcript.push(event),
                    Ok(false) => {}
                    Err(error) => {
                        self.transcript.reach(&event.place);
                        return Err(error.at("the filter"));
                    }
                }
            }
            Ok(())
        })?;
        self.feed.advance(&page);
        self.transcript.reach(&page.end);
        Ok(page.end.committed() > present.snapshot())
    }
}
