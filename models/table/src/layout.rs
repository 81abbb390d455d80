//! The disk format of tables. Every key's partition is that of its row key.
//!
//! | Space | Key | Value |
//! |---|---|---|
//! | 0, cells | `row, family, column` | the newest version, and a list of the older ones |
//! | 1, older versions | the cell's key, then the timestamp inverted | that version |
//!
//! Names are parts in the sense of [`plait_core::ordered`], so a further part can follow them.
//! A value is `format | flags | sections | JSON`. Each flag announces one section, and a reader
//! refuses a flag that it does not know. The only section so far lists the older versions, newest
//! first: `count: u32`, then `timestamp: u64 | size: u32` for each, all big-endian. With it a write
//! prunes, and a read fetches, old versions by key and without a scan.
//!
//! The newest version's timestamp is not known until its commit, so it is the entry's own.

use bytes::{Buf, BufMut, Bytes};
use plait_core::{Error, Result, Timestamp, ordered};
use plait_value::Value;

pub const CELLS: u16 = 0;
pub const OLDER_VERSIONS: u16 = 1;

const FORMAT: u8 = 1;
const NO_FLAGS: u8 = 0;
const LISTS_OLDER: u8 = 1;
const LISTED_BYTES: usize = size_of::<u64>() + size_of::<u32>();

/// A cell's key, or with fewer names the prefix of a row or of one of its families.
pub fn key(names: &[&str]) -> Vec<u8> {
    let mut key = Vec::with_capacity(names.iter().map(|name| name.len() + 2).sum());
    names.iter().for_each(|name| ordered::push(&mut key, name.as_bytes()));
    key
}

/// The least key after all that start with these names.
pub fn key_after(names: &[&str]) -> Vec<u8> {
    ordered::prefix_end(&key(names)).expect("a part does not end with 0xFF")
}

/// A prefix of the keys of all rows that start with `text`. As a bound, it sorts as `text` does.
pub fn row_bound(text: &str) -> Vec<u8> {
    let mut bound = Vec::new();
    ordered::push_prefix(&mut bound, text.as_bytes());
    bound
}

/// The row, the family and the column.
pub fn names(mut key: &[u8]) -> Result<[String; 3]> {
    let mut take = || ordered::take_text(&mut key);
    let names = [take()?, take()?, take()?];
    if key.is_empty() { Ok(names) } else { Err(malformed()) }
}

pub fn older_key(cell_key: &[u8], timestamp: Timestamp) -> Vec<u8> {
    [cell_key, &(!timestamp.0).to_be_bytes()].concat()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Older {
    pub timestamp: Timestamp,
    pub size_bytes: u32,
}

/// A value in either space.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub json: Bytes,
    pub older: Vec<Older>,
}

impl Stored {
    pub const HEADER_BYTES: usize = 2;

    /// The encoding of `value` as a cell's only version.
    pub fn encode_alone(value: &Value) -> Bytes {
        let mut bytes = vec![FORMAT, NO_FLAGS];
        value.write_json(&mut bytes);
        bytes.into_boxed_slice().into()
    }

    pub fn encode(&self) -> Bytes {
        let mut bytes = vec![FORMAT, if self.older.is_empty() { NO_FLAGS } else { LISTS_OLDER }];
        if !self.older.is_empty() {
            bytes.put_u32(self.older.len() as u32);
        }
        for older in &self.older {
            bytes.put_u64(older.timestamp.0);
            bytes.put_u32(older.size_bytes);
        }
        bytes.extend_from_slice(&self.json);
        bytes.into()
    }

    pub fn decode(mut bytes: Bytes) -> Result<Self> {
        let count = match (bytes.try_get_u8(), bytes.try_get_u8()) {
            (Ok(FORMAT), Ok(NO_FLAGS)) => 0,
            (Ok(FORMAT), Ok(LISTS_OLDER)) => bytes.try_get_u32().map_err(|_| malformed())? as usize,
            _ => return Err(malformed()),
        };
        if bytes.len() <= count * LISTED_BYTES {
            return Err(malformed());
        }
        let older = (0..count)
            .map(|_| Older { timestamp: Timestamp(bytes.get_u64()), size_bytes: bytes.get_u32() })
            .collect();
        Ok(Self { json: bytes, older })
    }
}

fn malformed() -> Error {
    Error::corruption("a stored cell is malformed, or was written by a newer version of Plait")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NAME: &str = "[\0\u{1}aü]{0,3}";

    #[test]
    fn the_bytes_on_disk_never_change() {
        let cell = key(&["a\0", "f", "c"]);
        assert_eq!(cell, b"a\0\xFF\0\x01f\0\x01c\0\x01");
        assert_eq!(older_key(b"k", Timestamp(1)), b"k\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFE");
        assert_eq!(Stored::encode_alone(&Value::Integer(7)), b"\x01\x007".as_slice());
        let older = vec![Older { timestamp: Timestamp(2), size_bytes: 3 }];
        assert_eq!(
            Stored { json: "7".into(), older }.encode(),
            b"\x01\x01\0\0\0\x01\0\0\0\0\0\0\0\x02\0\0\0\x037".as_slice()
        );
        assert!(Stored::decode(Bytes::from_static(b"\x01\x027")).is_err());
    }

    proptest! {
        #[test]
        fn keys_sort_and_are_bounded_as_their_names(left in [NAME; 3], right in [NAME; 3]) {
            let encode = |names: &[String; 3]| key(&names.each_ref().map(String::as_str));
            let (cell, other_row) = (encode(&left), right[0].as_str());
            prop_assert_eq!(&names(&cell).unwrap(), &left);
            prop_assert_eq!(cell.cmp(&encode(&right)), left.cmp(&right));
            prop_assert_eq!(cell >= row_bound(other_row), left[0] >= right[0]);
            prop_assert_eq!(cell >= key_after(&[other_row]), left[0] > right[0]);
            prop_assert_eq!(cell.starts_with(&row_bound(other_row)), left[0].starts_with(other_row));
        }

        #[test]
        fn values_round_trip_and_damage_never_panics(older: Vec<(u64, u32)>, cut: prop::sample::Index) {
            let older = older.into_iter().map(|(at, size_bytes)| Older { timestamp: Timestamp(at), size_bytes });
            let stored = Stored { json: "7".into(), older: older.collect() };
            let bytes = stored.encode();
            prop_assert!(Stored::decode(bytes.slice(..cut.index(bytes.len()))).is_err());
            prop_assert_eq!(Stored::decode(bytes).unwrap(), stored);
        }
    }
}
