//! The options and headers that every request may carry.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use plait_cluster::{Caller, Consistency, LockMode, Options, TransactionId};
use plait_core::{Error, Limits, Result, Timestamp};

use super::Access;

pub const TIMESTAMP: HeaderName = HeaderName::from_static("plait-timestamp");
const AFTER: &str = "Plait-After";
const TRANSACTION: &str = "Plait-Transaction";
pub(super) const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
/// What the refusal of a key by a leaderless table ends with.
pub(super) const A_KEY: &str = "an Idempotency-Key";

pub const COMMON: [&str; 7] = [
    "consistency",
    "max_staleness_ms",
    "as_of",
    "timeout_ms",
    "for_update",
    "for_share",
    "lock_timeout_ms",
];

/// Longer durations mean "no limit", and would overflow an `Instant`.
pub const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug, Default)]
pub struct RequestOptions {
    pub caller: Caller,
    pub consistency: Option<Consistency>,
    pub max_staleness: Option<Duration>,
    pub as_of: Option<Timestamp>,
    pub timeout: Option<Duration>,
    /// From `for_update` or `for_share`.
    pub read_locks: Option<LockMode>,
    pub lock_timeout: Option<Duration>,
    pub after: Option<Timestamp>,
    pub transaction: Option<TransactionId>,
    pub idempotency_key: Option<Bytes>,
    /// The rest of the query string, decoded and in order: the route's own options.
    pub own: Vec<(String, String)>,
}

impl RequestOptions {
    /// `known` names the route's own options.
    pub fn parse(query: &str, headers: &HeaderMap, known: &[String]) -> Result<Self> {
        let mut options = Self::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            options.set(decode_form(name)?, decode_form(value)?, known)?;
        }
        refuse_unknown_headers(headers)?;
        options.after = header_text(headers, AFTER)?
            .map(|text| text.parse().map_err(|error: Error| error.at(AFTER)))
            .transpose()?;
        options.transaction = header_text(headers, TRANSACTION)?.map(str::parse).transpose()?;
        options.idempotency_key = match single_header(headers, IDEMPOTENCY_KEY)? {
            Some(key) if key.is_empty() => {
                return Err(Error::bad_request("the header Idempotency-Key is empty"));
            }
            key => key.map(|key| Bytes::copy_from_slice(key.as_bytes())),
        };
        Ok(options)
    }

    fn set(&mut self, name: String, value: String, known: &[String]) -> Result<()> {
        let repeated = match name.as_str() {
            "consistency" => self.consistency.replace(consistency(&value)?).is_some(),
            "max_staleness_ms" => self.max_staleness.replace(duration(&name, &value, 0)?).is_some(),
            "timeout_ms" => self.timeout.replace(duration(&name, &value, 1)?).is_some(),
            "as_of" => {
                let timestamp = value.parse().map_err(|error: Error| error.at("as_of"))?;
                self.as_of.replace(timestamp).is_some()
            }
            "lock_timeout_ms" => self.lock_timeout.replace(duration(&name, &value, 0)?).is_some(),
            "for_update" => return self.lock_reads(LockMode::Exclusive, &value),
            "for_share" => return self.lock_reads(LockMode::Shared, &value),
            _ if known.contains(&name) => {
                self.own.push((name, value));
                return Ok(());
            }
            _ => {
                let all: Vec<_> = known.iter().map(String::as_str).chain(COMMON).collect();
                let all = all.join(", ");
                return Err(Error::bad_request(format!(
                    "unknown option {name:?}: this route takes {all}"
                )));
            }
        };
        if repeated {
            return Err(Error::bad_request(format!("the option {name} is given twice")));
        }
        Ok(())
    }

    fn lock_reads(&mut self, mode: LockMode, value: &str) -> Result<()> {
        let name = lock_option(mode);
        match value {
            "false" => Ok(()),
            "true" if self.read_locks.replace(mode).is_none() => Ok(()),
            "true" => Err(Error::bad_request("give only one of for_update and for_share, once")),
            _ => Err(Error::bad_request(format!("{name} is true or false, not {value:?}"))),
        }
    }

    /// The first option present that governs a whole transaction.
    pub fn first_common(&self) -> Option<&'static str> {
        self.first_common_except("")
    }

    pub fn first_common_except(&self, allowed: &str) -> Option<&'static str> {
        [
            (self.consistency.is_some(), "consistency"),
            (self.max_staleness.is_some(), "max_staleness_ms"),
            (self.as_of.is_some(), "as_of"),
            (self.timeout.is_some(), "timeout_ms"),
            (self.read_locks.is_some(), self.read_locks.map_or("", lock_option)),
            (self.lock_timeout.is_some(), "lock_timeout_ms"),
            (self.after.is_some(), AFTER),
            (self.transaction.is_some(), TRANSACTION),
            (self.idempotency_key.is_some(), IDEMPOTENCY_KEY),
        ]
        .into_iter()
        .find_map(|(present, name)| (present && name != allowed).then_some(name))
    }

    /// Refuses what the request asks for and cannot get.
    pub fn check(&self, access: Access) -> Result<()> {
        if self.transaction.is_some() && self.as_of.is_some() {
            return Err(Error::bad_request(
                "as_of cannot change inside a transaction: give it when opening the transaction",
            ));
        }
        if self.transaction.is_some() && self.consistency == Some(Consistency::All) {
            return Err(Error::bad_request(
                "consistency=all holds for a whole transaction: give it when opening or committing",
            ));
        }
        if let (Some(mode), None) = (self.read_locks, self.transaction) {
            return Err(Error::bad_request(format!(
                "{} holds its locks until a pessimistic transaction ends: send {TRANSACTION}",
                lock_option(mode)
            )));
        }
        if access == Access::Write && self.as_of.is_some() {
            return Err(Error::bad_request("as_of reads the past, so a write cannot have it"));
        }
        Ok(())
    }

    pub fn timeout(&self, access: Access, limits: &Limits) -> Duration {
        self.timeout.unwrap_or(match access {
            Access::Read => limits.query_timeout,
            Access::Write => limits.write_timeout,
        })
    }

    /// For a serializable transaction that starts now.
    pub fn for_transaction(&self, access: Access, limits: &Limits) -> Options {
        let mut options = Options::new(Instant::now() + self.timeout(access, limits));
        options.caller = self.caller.clone();
        options.read_only = access == Access::Read;
        options.consistency = self.consistency.unwrap_or_default();
        options.as_of = self.as_of;
        options.after = self.after;
        options.lock_timeout = self.lock_timeout;
        options.queues_on_conflict = true;
        options.max_staleness = self.max_staleness;
        let is_keyed = access == Access::Write && self.idempotency_key.is_some();
        options.bound_by = is_keyed.then_some(A_KEY);
        options
    }
}

fn consistency(text: &str) -> Result<Consistency> {
    match text {
        "one" => Ok(Consistency::One),
        "quorum" => Ok(Consistency::Quorum),
        "all" => Ok(Consistency::All),
        _ => Err(Error::bad_request(format!("consistency is one, quorum or all, not {text:?}"))),
    }
}

fn duration(name: &str, text: &str, least_ms: u64) -> Result<Duration> {
    match text.parse() {
        Ok(milliseconds) if milliseconds >= least_ms => {
            Ok(Duration::from_millis(milliseconds).min(LONGEST))
        }
        _ => Err(Error::bad_request(format!(
            "{name} is a whole number of milliseconds, at least {least_ms}, not {text:?}"
        ))),
    }
}

pub(super) fn lock_option(mode: LockMode) -> &'static str {
    match mode {
        LockMode::Exclusive => "for_update",
        LockMode::Shared => "for_share",
    }
}

/// A misspelt `Plait-Transaction` would otherwise commit the request on its own.
fn refuse_unknown_headers(headers: &HeaderMap) -> Result<()> {
    let unknown = |name: &&HeaderName| {
        name.as_str().starts_with("plait-") && *name != AFTER && *name != TRANSACTION
    };
    match headers.keys().find(unknown) {
        Some(name) => Err(Error::bad_request(format!(
            "unknown header {name}: a request may carry {TRANSACTION} and {AFTER}"
        ))),
        None => Ok(()),
    }
}

fn single_header<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a HeaderValue>> {
    let mut values = headers.get_all(name).iter();
    let first = values.next();
    if values.any(|value| Some(value) != first) {
        return Err(Error::bad_request(format!("the header {name} is given twice")));
    }
    Ok(first)
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>> {
    let not_text = |_| Error::bad_request(format!("the header {name} is not ASCII text"));
    single_header(headers, name)?.map(|value| value.to_str().map_err(not_text)).transpose()
}

fn decode_form(text: &str) -> Result<String> {
    decode(&text.replace('+', " ")).map(Into::into).map_err(|error| error.at("the query string"))
}

/// Strict percent-decoding: the usual lenient kind would give two spellings to one key.
pub fn decode(text: &str) -> Result<std::borrow::Cow<'_, str>> {
    if !text.contains('%') {
        return Ok(text.into());
    }
    let is_escape = |rest: &str| {
        rest.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Error::bad_request(
            "a % is not followed by two hexadecimal digits: write a percent sign as %25",
        ));
    }
    percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| Error::bad_request("the percent-encoded bytes are not UTF-8"))
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
    use proptest::prelude::*;

    use super::*;

    fn parse(query: &str) -> Result<RequestOptions> {
        RequestOptions::parse(query, &HeaderMap::new(), &["prefix".into()])
    }

    #[test]
    fn malformed_options_are_refused_by_name() {
        for (query, cause) in [
            ("prefx=a", "unknown option \"prefx\""),
            ("consistency=most", "one, quorum or all"),
            ("timeout_ms=0", "at least 1"),
            ("timeout_ms=1&timeout_ms=2", "given twice"),
            ("as_of=yesterday", "not a timestamp"),
            ("prefix=100%", "%25"),
            ("prefix=%ff", "not UTF-8"),
        ] {
            let error = parse(query).unwrap_err();
            assert!(error.detail.contains(cause), "{query}: {error}");
        }
    }

    proptest! {
        #[test]
        fn any_text_survives_the_query_string(text in ".*") {
            let query = format!("prefix={}", utf8_percent_encode(&text, NON_ALPHANUMERIC));
            prop_assert_eq!(parse(&query).unwrap().own, [("prefix".to_string(), text)]);
        }
    }
}
