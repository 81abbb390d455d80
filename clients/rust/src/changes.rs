//! Change feeds: the committed changes of one object, as a stream that resumes by itself.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use http::Method;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::events::{Event, EventReader};
use crate::pool::Incoming;
use crate::reply::decode;
use crate::{Database, Error, ErrorKind, Model, Result, Timestamp};

/// A server says something at least every three seconds.
const SILENCE: Duration = Duration::from_secs(8);
const PAUSE_BEFORE_RESUMING: Duration = Duration::from_millis(50);

/// A place in a feed. Store its text, and any node can go on from there.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Position(String);

impl Position {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The timestamp that it is past, unless it lies inside a transaction.
    pub fn timestamp(&self) -> Option<Timestamp> {
        self.0.parse().ok().map(Timestamp)
    }
}

/// Past every commit through the timestamp.
impl From<Timestamp> for Position {
    fn from(timestamp: Timestamp) -> Self {
        Self(timestamp.to_string())
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangeKind {
    Insert,
    Update,
    Delete,
    /// All records are gone.
    Drop,
    /// All cells of [`Change::families`] are gone.
    DropFamilies,
    /// A view has been refreshed in full: copy it anew, as of [`Change::timestamp`].
    Reload,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Change<T> {
    /// Of the commit. The changes of one transaction share it.
    pub timestamp: Timestamp,
    /// An `_id`, a row key, a statement in N-Quads, or an element id. Null for a drop.
    pub key: Value,
    pub operation: ChangeKind,
    pub before: Option<T>,
    pub after: Option<T>,
    #[serde(default)]
    pub families: Vec<String>,
    /// Whether its transaction has no more changes in this stream.
    #[serde(rename = "last")]
    pub is_last: bool,
}

impl Database {
    /// The feed of any object, with `before` and `after` read as `T`.
    pub fn changes<T>(&self, model: Model, name: &str) -> Follow<T> {
        let subscription = Subscription {
            database: self.clone(),
            model,
            name: name.to_owned(),
            position: None,
            through: None,
            filter: Ok(None),
        };
        Follow(subscription, PhantomData)
    }
}

/// A feed that is not open yet. It starts at the present, or at the `as_of` of its handle.
#[derive(Debug)]
#[must_use]
pub struct Follow<T>(Subscription, PhantomData<fn() -> T>);

impl<T: DeserializeOwned> Follow<T> {
    /// Starts at a position, or past a timestamp.
    pub fn after(mut self, position: impl Into<Position>) -> Self {
        self.0.position = Some(position.into());
        self
    }

    /// Ends the stream after the commits through `timestamp`.
    pub fn through(mut self, timestamp: Timestamp) -> Self {
        self.0.through = Some(timestamp);
        self
    }

    /// A filter on changes, such as `{"after.state": "paid"}`.
    pub fn filter(mut self, filter: &impl Serialize) -> Self {
        self.0.filter = serde_json::to_string(filter).map(Some).map_err(|error| {
            Error::bad_request(format!("the filter cannot be written as JSON: {error}"))
        });
        self
    }

    /// Whatever commits after this returns is in the stream.
    pub async fn open(self) -> Result<Changes<T>> {
        let mut subscription = self.0;
        let (connection, position) = subscription.connect().await?;
        let events = stream::try_unfold((subscription, connection), |mut state| async move {
            let event = state.0.next_event(&mut state.1).await?;
            Ok(event.map(|event| (event, state)))
        });
        Ok(Changes { events: events.fuse().boxed(), position, records: PhantomData })
    }
}

#[derive(Debug)]
struct Subscription {
    database: Database,
    model: Model,
    name: String,
    position: Option<Position>,
    through: Option<Timestamp>,
    filter: Result<Option<String>>,
}

struct Connection {
    node: usize,
    body: Incoming,
    reader: EventReader,
}

impl Subscription {
    async fn connect(&mut self) -> Result<(Connection, Position)> {
        let mut request = self
            .database
            .request(Method::GET, &[self.model.segment(), &self.name, "changes"])
            .optional_query("through", self.through)
            .optional_query("filter", self.filter.clone()?);
        if let Some(position) = &self.position {
            request = request.header("last-event-id", position.as_str());
        }
        let (node, response) = request.open().await?;
        let start = crate::reply::timestamp(response.headers())
            .ok_or_else(|| Error::new(ErrorKind::Decode, "the reply has no Plait-Timestamp"))?;
        let position = self.position.get_or_insert_with(|| start.into()).clone();
        Ok((
            Connection { node, body: response.into_body(), reader: EventReader::default() },
            position,
        ))
    }

    async fn next_event(&mut self, connection: &mut Connection) -> Result<Option<Event>> {
        loop {
            let reached = self.position.as_ref().and_then(Position::timestamp);
            match connection.next_event().await {
                Some(event) if event.kind.is_none() => {
                    self.position = event.id.clone().map(Position).or(self.position.take());
                    return Ok(Some(event));
                }
                Some(Event { kind: Some(kind), data: Some(problem), .. }) if kind == "error" => {
                    let error = Error::from_reply(200, &problem);
                    if error.kind() != ErrorKind::Unavailable {
                        return Err(error);
                    }
                }
                Some(_of_a_later_version) => continue,
                None if self.through.is_some() && reached >= self.through => return Ok(None),
                None => {}
            }
            self.database.nodes.move_on(connection.node);
            tokio::time::sleep(PAUSE_BEFORE_RESUMING).await;
            *connection = self.connect().await?.0;
        }
    }
}

impl Connection {
    /// `None` if it has ended, broken or fallen silent.
    async fn next_event(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.reader.next_event() {
                return Some(event);
            }
            let frame = tokio::time::timeout(SILENCE, self.body.frame()).await.ok()??.ok()?;
            frame.data_ref().into_iter().for_each(|chunk| self.reader.push(chunk));
        }
    }
}

/// Committed changes in commit order, each once. When a node fails it goes on at another.
///
/// It ends after an error, such as `expired`, or `unavailable` if no node would serve it for the
/// client's retry period. [`Self::position`] then says where to open it again.
#[must_use]
pub struct Changes<T> {
    events: BoxStream<'static, Result<Event>>,
    position: Position,
    records: PhantomData<fn() -> T>,
}

impl<T> Changes<T> {
    /// Past the changes yielded so far. It also moves on while the stream is awaited and idle.
    pub fn position(&self) -> &Position {
        &self.position
    }
}

impl<T: DeserializeOwned> Stream for Changes<T> {
    type Item = Result<Change<T>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while let Some(event) = ready!(self.events.poll_next_unpin(context)?) {
            let change = event.data.map(|data| decode(&data)).transpose().inspect_err(|_| {
                // Going on would leave a gap.
                self.events = stream::empty().boxed();
            })?;
            if let Some(id) = event.id {
                self.position = Position(id);
            }
            if let Some(change) = change {
                return Poll::Ready(Some(Ok(change)));
            }
        }
        Poll::Ready(None)
    }
}
