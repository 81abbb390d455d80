//! A document's `_id`, and the key that it is stored under.
//!
//! The id's text, which is what a URL carries, is the partition key. The suffix is part of the disk
//! format. Suffixes are in the order of their ids, and none is a prefix of another:
//!
//! - `01` and eight bytes for an integer;
//! - `02` and the text, as a part of an ordered key, for a string;
//! - `03` and twelve bytes for an ObjectId.
//!
//! So `1` and `"1"` are *twins*: two keys in one partition, of which only one may exist.

use std::borrow::Cow;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use plait_cluster::{Key, Space};
use plait_core::{Error, Limits, Result, ordered};
use plait_value::{ObjectId, Value};

pub(crate) const INTEGER_TAG: u8 = 1;
pub(crate) const STRING_TAG: u8 = 2;
pub(crate) const OBJECT_ID_TAG: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Id {
    Integer(i64),
    String(String),
    Object(ObjectId),
}

impl Id {
    pub fn new(value: &Value, limits: &Limits) -> Result<Self> {
        match value {
            Value::Integer(number) => Ok(Self::Integer(*number)),
            Value::String(text) => Self::string(text, limits),
            Value::ObjectId(id) => Ok(Self::Object(*id)),
            other => Err(Error::unsupported(format!(
                "{} as _id is not supported: use a string, an integer or an ObjectId",
                other.type_name()
            ))),
        }
    }

    pub fn string(text: &str, limits: &Limits) -> Result<Self> {
        if text.is_empty() {
            return Err(Error::bad_request("the _id is empty"));
        }
        limits.check_key("the _id", text.len())?;
        Ok(Self::String(text.to_owned()))
    }

    /// The id that a filter finds equal to `value`: that of `7.0` is 7.
    pub fn equal_to(value: &Value) -> Option<Self> {
        match value {
            Value::Integer(number) => Some(Self::Integer(*number)),
            Value::String(text) => Some(Self::String(text.clone())),
            Value::ObjectId(id) => Some(Self::Object(*id)),
            _ if value.is_number() => least_integer(value, true)
                .filter(|&number| Value::Integer(number).compare(value).is_eq())
                .map(Self::Integer),
            _ => None,
        }
    }

    pub fn value(&self) -> Value {
        match self {
            Self::Integer(number) => Value::Integer(*number),
            Self::String(text) => Value::String(text.clone()),
            Self::Object(id) => Value::ObjectId(*id),
        }
    }

    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Integer(number) => number.to_string().into(),
            Self::String(text) => text.into(),
            Self::Object(id) => id.to_string().into(),
        }
    }

    /// The other id with the same text, if there is one.
    pub fn twin(&self) -> Option<Self> {
        let Self::String(text) = self else { return Some(Self::String(self.text().into_owned())) };
        let twin = text.parse().ok().map(Self::Integer);
        let twin = twin.or_else(|| ObjectId::from_hex(text).map(Self::Object));
        twin.filter(|twin| twin.text() == *text)
    }

    pub fn suffix(&self) -> Vec<u8> {
        match self {
            Self::Integer(number) => {
                [&[INTEGER_TAG], &(number ^ i64::MIN).to_be_bytes()[..]].concat()
            }
            Self::String(text) => {
                let mut suffix = Vec::with_capacity(text.len() + 3);
                suffix.push(STRING_TAG);
                ordered::push(&mut suffix, text.as_bytes());
                suffix
            }
            Self::Object(id) => [&[OBJECT_ID_TAG], &id.0[..]].concat(),
        }
    }

    /// Takes a suffix off the front of `bytes`.
    pub fn take(bytes: &mut &[u8]) -> Result<Self> {
        fn chunk<const LENGTH: usize>(bytes: &mut &[u8]) -> Option<[u8; LENGTH]> {
            bytes.split_off(..LENGTH)?.try_into().ok()
        }
        let id = match bytes.split_off_first() {
            Some(&INTEGER_TAG) => {
                chunk(bytes).map(|number| Self::Integer(i64::from_be_bytes(number) ^ i64::MIN))
            }
            Some(&STRING_TAG) => Some(Self::String(ordered::take_text(bytes)?)),
            Some(&OBJECT_ID_TAG) => chunk(bytes).map(|id| Self::Object(ObjectId(id))),
            _ => None,
        };
        id.ok_or_else(|| Error::corruption("a stored _id is malformed"))
    }

    pub fn key(&self, space: Space) -> Key {
        space.key(self.text().as_bytes(), &self.suffix())
    }
}

/// Its JSON.
impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value().fmt(formatter)
    }
}

/// The least integer above a number of any type, or with `may_equal` at or above it.
pub(crate) fn least_integer(number: &Value, may_equal: bool) -> Option<i64> {
    let (mut low, mut high) = (i128::from(i64::MIN), i128::from(i64::MAX) + 1);
    while low < high {
        let middle = low + (high - low) / 2;
        let order = Value::Integer(middle as i64).compare(number);
        if order.is_gt() || may_equal && order.is_eq() { high = middle } else { low = middle + 1 }
    }
    low.try_into().ok()
}

/// Seconds since 1970, five bytes that tell this process from others, and a counter.
pub(crate) fn generate() -> ObjectId {
    static PROCESS: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));
    static COUNTER: AtomicU32 = AtomicU32::new(0);
    let seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let mut id = [0; 12];
    id[..4].copy_from_slice(&seconds.to_be_bytes()[4..]);
    id[4..9].copy_from_slice(&PROCESS.to_be_bytes()[3..]);
    id[9..].copy_from_slice(&COUNTER.fetch_add(1, Ordering::Relaxed).to_be_bytes()[1..]);
    ObjectId(id)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_suffix_is_fixed() {
        assert_eq!(Id::Integer(258).suffix(), [1, 0x80, 0, 0, 0, 0, 0, 1, 2]);
        assert_eq!(Id::String("a\0b".into()).suffix(), b"\x02a\0\xFFb\0\x01");
        assert_eq!(Id::Object(ObjectId(*b"twelve bytes")).suffix(), b"\x03twelve bytes");
    }

    #[test]
    fn only_the_way_that_an_id_is_written_is_its_twin() {
        for text in ["007", "+7", "-0", "9223372036854775808", "55F14312C7447C3DA7051B26"] {
            assert_eq!(Id::String(text.into()).twin(), None, "{text}");
        }
    }

    fn ids() -> impl Strategy<Value = Id> {
        prop_oneof![
            any::<i64>().prop_map(Id::Integer),
            "[\0\x01a1-]{0,3}".prop_map(Id::String),
            any::<[u8; 12]>().prop_map(|bytes| Id::Object(ObjectId(bytes))),
        ]
    }

    proptest! {
        #[test]
        fn suffixes_keep_the_order_and_round_trip(left in ids(), right in ids()) {
            prop_assert_eq!(left.suffix().cmp(&right.suffix()), left.value().compare(&right.value()));
            let joined = [left.suffix(), right.suffix()].concat();
            let mut rest = &joined[..];
            prop_assert_eq!([Id::take(&mut rest).unwrap(), Id::take(&mut rest).unwrap()], [left, right]);
        }

        #[test]
        fn twins_are_mutual(id in ids()) {
            if let Some(twin) = id.twin() {
                prop_assert_eq!(twin.twin(), Some(id));
            }
        }
    }
}
