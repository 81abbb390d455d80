//! A document's `_id`, and the key that it is stored under.
//!
//! An id is identified by its text, which is what a URL carries: `1` and `"1"` have one key. The
//! text is the partition key. The suffix, which is part of the disk format, is one of
//!
//! - `01` and eight bytes in numeric order, if the text is how an integer is written;
//! - `02` and the text.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use plait_cluster::{Key, Space};
use plait_core::{Error, Limits, Result};
use plait_value::{ObjectId, Value};

const INTEGER_TAG: u8 = 1;
const TEXT_TAG: u8 = 2;

pub(crate) fn text_of(id: &Value) -> Result<String> {
    match id {
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::ObjectId(id) => Ok(id.to_string()),
        other => Err(Error::unsupported(format!(
            "{} as _id is not supported: use a string, an integer or an ObjectId",
            other.type_name()
        ))),
    }
}

pub(crate) fn check(text: &str, limits: &Limits) -> Result<()> {
    if text.is_empty() {
        return Err(Error::bad_request("the _id is empty"));
    }
    limits.check_key("the _id", text.len())
}

pub(crate) fn key_of(space: Space, text: &str) -> Key {
    space.key(text.as_bytes(), &suffix_of(text))
}

fn suffix_of(text: &str) -> Vec<u8> {
    match text.parse::<i64>() {
        Ok(number) if number.to_string() == text => {
            [&[INTEGER_TAG], &(number ^ i64::MIN).to_be_bytes()[..]].concat()
        }
        _ => [&[TEXT_TAG], text.as_bytes()].concat(),
    }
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
        assert_eq!(suffix_of("258"), [1, 0x80, 0, 0, 0, 0, 0, 1, 2]);
        for text in ["007", "+7", "-0", "9223372036854775808", "a\0b"] {
            assert_eq!(suffix_of(text), [&[2], text.as_bytes()].concat());
        }
    }

    proptest! {
        #[test]
        fn integers_are_in_numeric_order(left: i64, right: i64) {
            let order = suffix_of(&left.to_string()).cmp(&suffix_of(&right.to_string()));
            prop_assert_eq!(order, left.cmp(&right));
        }
    }
}
