//! When a request is sent again, and what its failure then means.
//!
//! | Request | Repeated after | Safe because |
//! |---|---|---|
//! | a read | `unavailable`, silence | it changes nothing |
//! | a write | those, `conflict`, `outcome_unknown` | its `Idempotency-Key` is stored with its commit |
//! | a write to a leaderless table, which takes no key | `unavailable` | it did not happen |
//! | a commit | `unavailable`, silence, `outcome_unknown` | the transaction is decided once |
//! | inside a transaction | a refused connection | nothing was sent |
//!
//! Once an attempt is in doubt it may still land, so a later attempt's `unavailable` proves nothing
//! about it. Only an answer that has seen the key or the decision ends the doubt.

use std::time::Duration;

use http::Response;
use tokio::time::Instant;

use crate::pool::{Body, Incoming};
use crate::{Error, ErrorKind, Reply, Request, Result};

/// The server answers at the deadline; this is the time that its answer has to arrive.
const REPLY_GRACE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Stands in for "for ever", which would overflow the clock.
const LONGEST_PERIOD: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Read,
    Write,
    /// A write without an `Idempotency-Key`.
    Unkeyed,
    Upload,
    /// A commit or a rollback, sent first to the node that has the transaction.
    Finish {
        node: usize,
    },
}

/// Random, growing pauses within a period.
pub(crate) struct Backoff {
    end: Instant,
    bound: Duration,
}

impl Backoff {
    pub fn new(period: Duration) -> Self {
        Self { end: Instant::now() + period.min(LONGEST_PERIOD), bound: FIRST_PAUSE }
    }

    pub fn time_left(&self) -> Duration {
        self.end.saturating_duration_since(Instant::now())
    }

    /// Pauses, or returns false if no time would be left afterwards.
    pub async fn pause(&mut self) -> bool {
        let pause = self.bound.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.bound = LONGEST_PAUSE.min(self.bound * 2);
        if pause >= self.time_left() {
            return false;
        }
        tokio::time::sleep(pause).await;
        true
    }
}

/// The attempts at one request.
pub(crate) struct Call<'a> {
    request: &'a Request,
    backoff: Backoff,
}

impl<'a> Call<'a> {
    pub fn new(request: &'a Request) -> Self {
        let database = &request.database;
        let period = database.options.timeout.unwrap_or(database.nodes.retry_period);
        Self { request, backoff: Backoff::new(period) }
    }

    /// `receive` takes the index of the node and its successful response.
    pub async fn run<T, F>(self, receive: impl Fn(usize, Response<Incoming>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let Some(session) = &self.request.database.session else {
            return self.run_until_settled(receive).await;
        };
        let statement = self.run_at_first_reachable(session.node, receive);
        session.track(self.request.effect, statement).await
    }

    pub async fn run_once(self, body: Body) -> Result<Reply> {
        let database = &self.request.database;
        if let Some(session) = &database.session {
            let statement = self.attempt(session.node, body, Reply::read);
            return session.track(self.request.effect, statement).await;
        }
        self.attempt(database.nodes.find_ready().await, body, Reply::read).await
    }

    async fn run_at_first_reachable<T, F>(
        &self,
        mut node: usize,
        receive: impl Fn(usize, Response<Incoming>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let nodes = &self.request.database.nodes;
        for _ in 1..nodes.urls.len() {
            match self.attempt(node, self.request.buffered_body(), &receive).await {
                Err(error) if was_not_sent(&error) => node = nodes.move_on(node),
                outcome => return outcome,
            }
        }
        self.attempt(node, self.request.buffered_body(), &receive).await
    }

    async fn run_until_settled<T, F>(
        mut self,
        receive: impl Fn(usize, Response<Incoming>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (nodes, effect) = (&self.request.database.nodes, self.request.effect);
        let mut node = if let Effect::Finish { node } = effect {
            node
        } else {
            nodes.best_for(self.request.sector)
        };
        let mut in_doubt = false;
        let mut attempts = 0;
        loop {
            let error = match self.attempt(node, self.request.buffered_body(), &receive).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            attempts += 1;
            in_doubt |= error.kind() == ErrorKind::OutcomeUnknown;
            match error.kind() {
                ErrorKind::OutcomeUnknown if effect == Effect::Unkeyed => return Err(error),
                ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => node = nodes.move_on(node),
                ErrorKind::Conflict if effect == Effect::Write => {}
                _ => return Err(conclude(error, effect, in_doubt)),
            }
            // A refused connection costs nothing, so every node gets its turn however late it is.
            let has_free_turn = was_not_sent(&error) && attempts < nodes.urls.len();
            if !has_free_turn && !self.backoff.pause().await {
                return Err(conclude(error, effect, in_doubt));
            }
        }
    }

    async fn attempt<T, F>(
        &self,
        node: usize,
        body: Body,
        receive: impl Fn(usize, Response<Incoming>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let database = &self.request.database;
        let time_left = database.options.timeout.map(|_| self.backoff.time_left());
        let request = self.request.attempt(node, time_left, body)?;
        let exchange = async {
            let response = database.nodes.send(node, request).await?;
            if response.status().is_success() {
                if let Some(sector) = self.request.sector {
                    database.nodes.note_primary(sector, response.headers());
                }
                return receive(node, response).await;
            }
            let reply = Reply::read(node, response).await?;
            Err(Error::from_reply(reply.status(), reply.bytes()).of_request(reply.request_id()))
        };
        let can_move = database.session.is_none() && self.request.effect != Effect::Upload;
        let stalled = database.nodes.stalled(node, can_move);
        let late = async { tokio::time::sleep(time_left.unwrap_or_default() + REPLY_GRACE).await };
        tokio::select! {
            biased;
            outcome = exchange => outcome,
            error = stalled => Err(error),
            () = late, if time_left.is_some() => {
                let detail = format!("no reply from {} in time", database.nodes.urls[node]);
                Err(Error::new(ErrorKind::OutcomeUnknown, detail))
            }
        }
    }
}

fn was_not_sent(error: &Error) -> bool {
    error.kind() == ErrorKind::Unavailable && error.status().is_none()
}

/// What the last attempt's error says about the call as a whole.
fn conclude(last: Error, effect: Effect, in_doubt: bool) -> Error {
    use ErrorKind::*;
    let ends_doubt = match effect {
        Effect::Read if last.kind() == OutcomeUnknown => {
            return Error::new(Unavailable, last.detail());
        }
        Effect::Read => true,
        Effect::Finish { .. } => last.kind() == Conflict,
        // These come from running the write, which a node does only after missing its key.
        Effect::Write | Effect::Unkeyed | Effect::Upload => matches!(
            last.kind(),
            BadRequest
                | NotFound
                | DuplicateKey
                | ConstraintViolated
                | PreconditionFailed
                | TooLarge
                | Unsupported
                | QueryFailed
        ),
    };
    if !in_doubt || ends_doubt || last.kind() == OutcomeUnknown {
        return last;
    }
    Error::new(OutcomeUnknown, format!("an attempt may have succeeded, and the last got {last}"))
}
