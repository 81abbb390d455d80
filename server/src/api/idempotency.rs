//! `Idempotency-Key`: a write happens at most once, and every repeat gets the first reply.
//!
//! The reply is stored by the transaction that makes the write, so both last or neither does.
//! Two copies that run at once both write the record; one conflicts, runs again, and finds it.
//!
//! A write to one document or row keeps its record in that record's partition, so that its commit
//! stays within one shard. The key is then scoped to that id. Each token has keys of its own.

use axum::response::Response;
use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue, StatusCode};
use plait_cluster::{Key, Node, Options, Space, Transaction};
use plait_core::{Error, ErrorKind, Limits, Result};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use super::options::{self, TIMESTAMP};
use super::{Call, body, stamp};

/// As stored, in postcard. A new layout is a new variant.
#[derive(Serialize, Deserialize)]
enum Record {
    V1 { fingerprint: u128, status: u16, headers: Vec<(String, Bytes)>, body: Bytes },
}

/// A write that carries a key.
pub struct Keyed {
    key: Key,
    fingerprint: u128,
}

/// Whether the same request could succeed at another moment. Such a refusal is stored too:
/// otherwise a delayed copy could still happen after the client was told that it did not.
pub fn depends_on_data(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(kind, NotFound | DuplicateKey | ConstraintViolated | PreconditionFailed | QueryFailed)
}

impl Keyed {
    pub fn of(
        call: &Call,
        record: Option<&super::record::Record<'_>>,
        limits: &Limits,
    ) -> Result<Option<Self>> {
        let Some(name) = &call.options.idempotency_key else { return Ok(None) };
        limits.check_key("the Idempotency-Key", name.len())?;
        let record_id = record.map_or("", |record| &record.id);
        let partition_key = if record_id.is_empty() { &name[..] } else { record_id.as_bytes() };
        // Neither a header nor a token's name holds a zero byte, so this splits in only one way.
        let token = call.options.caller.name().unwrap_or_default().as_bytes();
        let suffix = [&name[..], token, record_id.as_bytes()].join(&0);
        let key = Space::REPLIES.key(partition_key, &suffix);
        Ok(Some(Self { key, fingerprint: fingerprint(call)? }))
    }

    /// The first reply, if there was one.
    pub async fn replay(&self, transaction: &Transaction) -> Result<Option<Response>> {
        let Some(entry) = transaction.guarded().get(&self.key).await? else { return Ok(None) };
        let damaged = || Error::corruption("the reply stored for this Idempotency-Key is damaged");
        let Record::V1 { fingerprint, status, headers, body } =
            postcard::from_bytes(&entry.value).map_err(|_| damaged())?;
        if fingerprint != self.fingerprint {
            return Err(Error::bad_request(
                "this Idempotency-Key was used for a different request: give each write its own",
            ));
        }
        let mut response = Response::new(body.into());
        *response.status_mut() = StatusCode::from_u16(status).map_err(|_| damaged())?;
        for (name, value) in headers {
            let name = HeaderName::try_from(name).map_err(|_| damaged())?;
            let value = HeaderValue::from_maybe_shared(value).map_err(|_| damaged())?;
            response.headers_mut().append(name, value);
        }
        Ok(Some(stamp(response, entry.committed.unwrap_or_else(|| transaction.snapshot()))))
    }

    /// Returns the reply again, with the bytes to store for it.
    pub async fn record(&self, response: Response) -> Result<(Response, Bytes)> {
        let (parts, content) = response.into_parts();
        let body = body::collect(content, |_| Ok(())).await?;
        let headers = parts.headers.iter();
        let record = Record::V1 {
            fingerprint: self.fingerprint,
            status: parts.status.as_u16(),
            headers: headers
                .map(|(name, value)| (name.to_string(), Bytes::copy_from_slice(value.as_bytes())))
                .collect(),
            body: body.clone(),
        };
        let record =
            postcard::to_stdvec(&record).map_err(|error| Error::internal(error.to_string()))?;
        Ok((Response::from_parts(parts, body.into()), record.into()))
    }

    pub fn store(&self, transaction: &Transaction, record: Bytes) -> Result<()> {
        transaction.put(self.key.clone(), record)
    }

    /// Makes `refusal` the key's outcome, unless another copy of the request got there first.
    /// It takes a transaction of its own, because the refused one is rolled back.
    pub async fn settle_refusal(
        &self,
        node: &Node,
        options: Options,
        refusal: Response,
    ) -> Result<Response> {
        debug_assert!(refusal.headers().contains_key(TIMESTAMP), "a repeat must get the same one");
        let (refusal, record) = self.record(refusal).await?;
        let record = &record;
        let settle = |transaction: Transaction| async move {
            let first = self.replay(&transaction).await?;
            if first.is_none() {
                self.store(&transaction, record.clone())?;
            }
            Ok(first)
        };
        let (first, _) = node.run(options, settle).await?;
        Ok(first.unwrap_or(refusal))
    }
}

/// Covers what the request asks for, and not how long or where: a repeat may change the deadline.
fn fingerprint(call: &Call) -> Result<u128> {
    let mut hasher = Xxh3::new();
    let mut add = |tag: u8, bytes: &[u8]| {
        hasher.update(&[tag]);
        hasher.update(&(bytes.len() as u64).to_be_bytes());
        hasher.update(bytes);
    };
    add(b'm', call.parts.method.as_str().as_bytes());
    for segment in call.parts.uri.path().split('/') {
        add(b'p', options::decode(segment)?.as_bytes());
    }
    for (name, value) in &call.options.own {
        add(b'o', name.as_bytes());
        add(b'v', value.as_bytes());
    }
    for (tag, header) in [(b'i', IF_MATCH), (b'n', IF_NONE_MATCH)] {
        call.parts.headers.get_all(header).iter().for_each(|value| add(tag, value.as_bytes()));
    }
    add(b'b', &call.body);
    Ok(hasher.digest128())
}
