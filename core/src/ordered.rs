//! Keys made of several parts, encoded so that byte order is the order of the parts.
//!
//! A part ends with `00 01`, and a zero byte inside it becomes `00 FF`. No encoded part is a
//! prefix of another, so `("a", "z")` sorts before `("a\0", "a")`, and all keys that share their
//! first part are neighbours. This is part of the disk format.

use crate::{Error, Result};

const ESCAPED_ZERO: [u8; 2] = [0x00, 0xFF];
const END_OF_PART: [u8; 2] = [0x00, 0x01];

/// Appends a whole part.
pub fn push(key: &mut Vec<u8>, part: &[u8]) {
    push_prefix(key, part);
    key.extend_from_slice(&END_OF_PART);
}

/// Appends the start of a part: the result is a prefix of every key whose part starts so.
pub fn push_prefix(key: &mut Vec<u8>, prefix: &[u8]) {
    for (index, run) in prefix.split(|&byte| byte == 0).enumerate() {
        if index > 0 {
            key.extend_from_slice(&ESCAPED_ZERO);
        }
        key.extend_from_slice(run);
    }
}

/// Takes the first part off `key`.
pub fn take(key: &mut &[u8]) -> Result<Vec<u8>> {
    let mut part = Vec::new();
    while let Some(zero) = key.iter().position(|&byte| byte == 0) {
        part.extend_from_slice(&key[..zero]);
        let Some((&marker, rest)) = key[zero..].split_first_chunk() else { break };
        *key = rest;
        match marker {
            END_OF_PART => return Ok(part),
            ESCAPED_ZERO => part.push(0),
            _ => break,
        }
    }
    Err(Error::corruption("a stored key is malformed"))
}

/// Takes the first part off `key`, as text.
pub fn take_text(key: &mut &[u8]) -> Result<String> {
    String::from_utf8(take(key)?).map_err(|_| Error::corruption("a stored key is not UTF-8"))
}

/// The least key greater than every key that starts with `prefix`, if there is one.
pub fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != 0xFF)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}

/// The least key greater than `key`.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn part() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop::sample::select(vec![0, 1, 2, 0xFE, 0xFF]), 0..4)
    }

    fn parts() -> impl Strategy<Value = Vec<Vec<u8>>> {
        prop::collection::vec(part(), 0..4)
    }

    fn encode(parts: &[Vec<u8>]) -> Vec<u8> {
        let mut key = Vec::new();
        parts.iter().for_each(|part| push(&mut key, part));
        key
    }

    proptest! {
        #[test]
        fn keeps_the_order_of_parts(left in parts(), right in parts()) {
            prop_assert_eq!(encode(&left).cmp(&encode(&right)), left.cmp(&right));
        }

        #[test]
        fn round_trips(parts in parts()) {
            let key = encode(&parts);
            let mut rest = key.as_slice();
            for part in &parts {
                prop_assert_eq!(&take(&mut rest).unwrap(), part);
            }
            prop_assert!(rest.is_empty());
            prop_assert!(take(&mut rest).is_err());
        }

        #[test]
        fn a_prefix_bounds_exactly_the_parts_that_start_with_it(prefix in part(), part in part()) {
            let mut start = Vec::new();
            push_prefix(&mut start, &prefix);
            let key = encode(std::slice::from_ref(&part));
            let inside = key >= start && prefix_end(&start).is_none_or(|end| key < end);
            prop_assert_eq!(inside, part.starts_with(&prefix));
        }
    }
}
