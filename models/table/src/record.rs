//! A cell's versions, and how a write changes them. Stored as a format byte, then postcard.
//!
//! A record lists all versions of its cell, newest first, with distinct timestamps. A version that
//! takes the timestamp of its commit cannot know it when it is written, so it has none, and stands
//! first. Decoding gives it that of the stored entry.
//!
//! A version that is neither the newest nor small is kept *apart*, under a key of its own. So a
//! write copies only the list, and a counter's whole history lies in the one value that its
//! rewrite computes.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use plait_cluster::Entry;
use plait_core::{Error, Limits, Result, Timestamp};
use plait_value::{Binary, Parser, Value};
use serde::{Deserialize, Serialize};

use crate::Family;
use crate::layout::malformed;

const FORMAT: u8 = 1;
/// More than any 64-bit integer takes.
const SMALL_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    /// `None` until the commit.
    pub timestamp: Option<Timestamp>,
    pub lifetime: Lifetime,
    pub content: Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Lifetime {
    /// The family's TTL, from the version's timestamp.
    OfFamily,
    /// From the commit. Decoding turns it into `Until`.
    Seconds(u64),
    Until(Timestamp),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Content {
    Json(Bytes),
    Raw(Bytes),
    Apart { size_bytes: usize },
}

impl Content {
    /// `None` for null. The JSON that raw bytes are shown as stands for them.
    pub fn of(value: &Value) -> Option<Self> {
        match (value, spelt_bytes(value)) {
            (Value::Null, _) => None,
            (_, Some(bytes)) => Some(Self::Raw(bytes.into())),
            (_, None) => Some(Self::Json(value.to_json().into())),
        }
    }

    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Json(bytes) | Self::Raw(bytes) => bytes.len(),
            Self::Apart { size_bytes } => *size_bytes,
        }
    }

    pub fn is_apart(&self) -> bool {
        matches!(self, Self::Apart { .. })
    }

    pub fn to_value(&self, limits: &Limits) -> Result<Value> {
        match self {
            Self::Json(json) => Parser::plain(limits).parse(json),
            Self::Raw(bytes) => Ok(binary(bytes)),
            Self::Apart { .. } => Err(not_fetched()),
        }
    }

    pub fn write_json(&self, text: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Json(json) => text.extend_from_slice(json),
            Self::Raw(bytes) => binary(bytes).write_json(text),
            Self::Apart { .. } => return Err(not_fetched()),
        }
        Ok(())
    }

    pub fn as_integer(&self) -> Option<i64> {
        let Self::Json(json) = self else { return None };
        str::from_utf8(json).ok()?.parse().ok()
    }
}

fn binary(bytes: &[u8]) -> Value {
    Value::Binary(Box::new(Binary { subtype: 0, bytes: bytes.to_vec() }))
}

/// Takes only the spelling that is written back, so that any other JSON stays as it is.
fn spelt_bytes(value: &Value) -> Option<Vec<u8>> {
    let outer = value.as_object().filter(|outer| outer.len() == 1)?;
    let inner = outer.get("$binary")?.as_object()?;
    let is_exact =
        inner.names().eq(["base64", "subType"]) && inner.get("subType")?.as_str()? == "00";
    BASE64_STANDARD.decode(inner.get("base64")?.as_str().filter(|_| is_exact)?).ok()
}

pub(crate) fn not_fetched() -> Error {
    Error::internal("a cell's version was used before it was fetched")
}

impl Version {
    /// Where it sorts for a transaction whose snapshot is `now`.
    pub fn time(&self, now: Timestamp) -> Timestamp {
        self.timestamp.unwrap_or(next(now))
    }

    /// `None` if never, or if that depends on a commit still to come.
    pub fn expires(&self, family: Family) -> Option<Timestamp> {
        match self.lifetime {
            Lifetime::OfFamily => Some(seconds_after(self.timestamp?, family.ttl_seconds?)),
            Lifetime::Seconds(_) => None,
            Lifetime::Until(end) => Some(end).filter(|&end| end != Timestamp::MAX),
        }
    }

    pub fn is_alive(&self, family: Family, now: Timestamp) -> bool {
        self.expires(family).is_none_or(|end| now < end)
    }
}

pub(crate) fn seconds_after(start: Timestamp, seconds: u64) -> Timestamp {
    start.plus(Duration::from_secs(seconds))
}

fn next(timestamp: Timestamp) -> Timestamp {
    Timestamp(timestamp.0.saturating_add(1))
}

pub(crate) fn encode(versions: &[Version]) -> Bytes {
    const MOST_HEADER_BYTES: usize = 28;
    let inline = versions.iter().filter(|version| !version.content.is_apart());
    let content_bytes: usize = inline.map(|version| version.content.size_bytes()).sum();
    let mut bytes = Vec::with_capacity(content_bytes + versions.len() * MOST_HEADER_BYTES);
    bytes.push(FORMAT);
    postcard::to_extend(versions, bytes).expect("versions are plain data").into()
}

/// Never empty. `committed` is the timestamp of the write that stored `bytes`.
pub(crate) fn decode(bytes: &[u8], committed: Option<Timestamp>) -> Result<Vec<Version>> {
    let versions = bytes.strip_prefix(&[FORMAT]).and_then(|rest| postcard::from_bytes(rest).ok());
    let mut versions: Vec<Version> =
        versions.filter(|versions: &Vec<Version>| !versions.is_empty()).ok_or_else(malformed)?;
    if let Some(committed) = committed {
        for version in &mut versions {
            version.timestamp.get_or_insert(committed);
            if let Lifetime::Seconds(seconds) = version.lifetime {
                version.lifetime = Lifetime::Until(seconds_after(committed, seconds));
            }
        }
    }
    Ok(versions)
}

pub(crate) fn versions_of(entry: Option<&Entry>) -> Result<Vec<Version>> {
    entry.map_or(Ok(Vec::new()), |entry| decode(&entry.value, entry.committed))
}

/// Leaves what a read at `now` may show.
pub(crate) fn prune(versions: &mut Vec<Version>, family: Family, now: Timestamp) {
    versions.truncate(family.max_versions as usize);
    versions.retain(|version| version.is_alive(family, now));
}

/// Replaces a version of the same timestamp. One without a timestamp always becomes the newest,
/// even after a client has written with a timestamp in the future.
pub(crate) fn insert(versions: &mut Vec<Version>, mut new: Version, now: Timestamp) {
    if let Some(newest) = versions.first_mut() {
        match (newest.timestamp, new.timestamp) {
            (Some(ahead), None) if ahead > now => new.timestamp = Some(next(ahead)),
            // The commit could fall on either side of the new version.
            (None, Some(ahead)) if ahead > now => newest.timestamp = Some(next(now)),
            _ => {}
        }
    }
    let index = versions.partition_point(|version| version.time(now) > new.time(now));
    match versions.get_mut(index) {
        Some(same) if same.time(now) == new.time(now) => *same = new,
        _ => versions.insert(index, new),
    }
}

/// Takes out the contents that belong apart, each with its timestamp and as a record.
pub(crate) fn set_apart(versions: &mut [Version]) -> Vec<(Timestamp, Bytes)> {
    let take = |version: &mut Version| {
        let (timestamp, size_bytes) = (version.timestamp?, version.content.size_bytes());
        (size_bytes > SMALL_BYTES && !version.content.is_apart()).then(|| {
            let record = encode(std::slice::from_ref(version));
            version.content = Content::Apart { size_bytes };
            (timestamp, record)
        })
    };
    versions.iter_mut().skip(1).filter_map(take).collect()
}

/// The timestamps of the versions that are kept apart, newest first.
pub(crate) fn kept_apart(versions: &[Version]) -> Vec<Timestamp> {
    let apart = versions.iter().filter(|version| version.content.is_apart());
    apart.filter_map(|version| version.timestamp).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn version(timestamp: Option<u64>, lifetime: Lifetime, content: Content) -> Version {
        Version { timestamp: timestamp.map(Timestamp), lifetime, content }
    }

    #[test]
    fn the_bytes_on_disk_never_change() {
        let versions = [
            version(None, Lifetime::Seconds(2), Content::Json("7".into())),
            version(Some(300), Lifetime::OfFamily, Content::Raw("\0".into())),
            version(Some(1), Lifetime::Until(Timestamp(9)), Content::Apart { size_bytes: 65 }),
        ];
        let bytes = b"\x01\x03\0\x01\x02\0\x017\x01\xAC\x02\0\x01\x01\0\x01\x01\x02\x09\x02\x41";
        assert_eq!(encode(&versions), bytes.as_slice());
        assert_eq!(decode(bytes, None).unwrap(), versions);
        assert!((0..bytes.len()).all(|cut| decode(&bytes[..cut], None).is_err()));
    }

    #[test]
    fn a_version_expires_exactly_after_its_own_ttl_or_else_that_of_its_family() {
        let family = Family { ttl_seconds: Some(1), ..Family::default() };
        for (lifetime, end) in [(Lifetime::OfFamily, 1_000_005), (Lifetime::Seconds(2), 2_000_005)]
        {
            let record = encode(&[version(None, lifetime, Content::Json("1".into()))]);
            let stored = &decode(&record, Some(Timestamp(5))).unwrap()[0];
            assert!(stored.is_alive(family, Timestamp(end - 1)));
            assert!(!stored.is_alive(family, Timestamp(end)));
        }
    }

    #[test]
    fn only_the_exact_spelling_of_bytes_is_taken_for_them() {
        for (inner, is_raw) in [
            (r#"{"base64":"AP8=","subType":"00"}"#, true),
            (r#"{"subType":"00","base64":"AP8="}"#, false),
            (r#"{"base64":"AP8=","subType":"04"}"#, false),
            (r#"{"base64":"AP9=","subType":"00"}"#, false),
            (r#"{"base64":"AP8","subType":"00"}"#, false),
        ] {
            let json = format!(r#"{{"$binary":{inner}}}"#);
            let value = Parser::plain(&Limits::default()).parse(json.as_bytes()).unwrap();
            let (content, mut text) = (Content::of(&value).unwrap(), Vec::new());
            content.write_json(&mut text).unwrap();
            assert_eq!((matches!(content, Content::Raw(_)), text), (is_raw, json.into_bytes()));
        }
    }

    proptest! {
        #[test]
        fn versions_stay_in_order_and_a_write_without_a_timestamp_is_the_newest(
            transactions in prop::collection::vec(prop::collection::vec(prop::option::of(0..60u64), 1..4), 1..6),
        ) {
            let (mut versions, mut now) = (Vec::new(), Timestamp(10));
            for (number, writes) in transactions.iter().enumerate() {
                let content = |index| Content::Json(format!("{number}{index}").into());
                for (index, &timestamp) in writes.iter().enumerate() {
                    insert(&mut versions, version(timestamp, Lifetime::OfFamily, content(index)), now);
                    prop_assert!(timestamp.is_some() || versions[0].content == content(index));
                }
                now.0 += 7;
                versions = decode(&encode(&versions), Some(now)).unwrap();
                prop_assert!(versions.is_sorted_by(|newer, older| newer.timestamp > older.timestamp));
            }
        }
    }
}
