//! The keys of tables. Every key's partition is that of its row key.
//!
//! | Space | Key | Value |
//! |---|---|---|
//! | 0, cells | `row, family, epoch, [super column,] column` | a [record](crate::record) |
//! | 1, versions apart | the cell's key, then the timestamp inverted | a record of that version |
//! | 2, expiring | the partition's position | nothing: a cell here has had a TTL of its own |
//!
//! Names are parts in the sense of [`plait_core::ordered`], and numbers are big-endian. A family's
//! epoch counts its drops, so a family that is added again starts empty. A leaderless table uses
//! only space 0.

use std::borrow::Cow;

use plait_core::{Error, Result, Timestamp, ordered};

pub const CELLS: u16 = 0;
pub const VERSIONS_APART: u16 = 1;
pub const EXPIRING: u16 = 2;

pub type Epoch = u16;

/// What a cell's key says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Names<'a> {
    pub row: Cow<'a, str>,
    pub family: Cow<'a, str>,
    pub epoch: Epoch,
    pub super_column: Option<Cow<'a, str>>,
    pub column: Cow<'a, str>,
}

impl<'a> Names<'a> {
    pub fn parse(mut key: &'a [u8]) -> Result<Self> {
        let (row, family) = (take(&mut key)?, take(&mut key)?);
        let (epoch, mut key) = key.split_first_chunk().ok_or_else(malformed)?;
        let first = take(&mut key)?;
        let (super_column, column) =
            if key.is_empty() { (None, first) } else { (Some(first), take(&mut key)?) };
        let names = Self { row, family, epoch: Epoch::from_be_bytes(*epoch), super_column, column };
        if key.is_empty() { Ok(names) } else { Err(malformed()) }
    }

    /// The name right under the family.
    pub fn outer(&self) -> &str {
        self.super_column.as_ref().unwrap_or(&self.column)
    }
}

/// Borrows the name unless it holds a zero byte, which the key escapes.
fn take<'a>(key: &mut &'a [u8]) -> Result<Cow<'a, str>> {
    let length = key.iter().position(|&byte| byte == 0).ok_or_else(malformed)?;
    let Some(rest) = key[length..].strip_prefix(&[0, 1]) else {
        return ordered::take_text(key).map(Cow::Owned);
    };
    let name = str::from_utf8(&key[..length]).map_err(|_| malformed())?;
    *key = rest;
    Ok(name.into())
}

/// What the keys of a row start with.
pub fn row(row: &str) -> Vec<u8> {
    named(&[], row)
}

/// What the keys of one family of a row start with.
pub fn family(row_key: &str, family: &str, epoch: Epoch) -> Vec<u8> {
    let mut prefix = named(&row(row_key), family);
    prefix.extend_from_slice(&epoch.to_be_bytes());
    prefix
}

/// `scope` and one more name.
pub fn named(scope: &[u8], name: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(scope.len() + name.len() + 2 + size_of::<Epoch>());
    key.extend_from_slice(scope);
    ordered::push(&mut key, name.as_bytes());
    key
}

/// A prefix of the keys whose next name after `scope` starts with `text`. As a bound, it sorts as
/// `text` does.
pub fn bound(scope: &[u8], text: &str) -> Vec<u8> {
    let mut bound = scope.to_vec();
    ordered::push_prefix(&mut bound, text.as_bytes());
    bound
}

/// The least key after all that start with `prefix`, which holds at least part of a name.
pub fn after(prefix: &[u8]) -> Vec<u8> {
    ordered::prefix_end(prefix).expect("a name does not start with 0xFF")
}

pub fn apart(cell_key: &[u8], timestamp: Timestamp) -> Vec<u8> {
    [cell_key, &(!timestamp.0).to_be_bytes()].concat()
}

pub fn malformed() -> Error {
    Error::corruption("a stored cell is malformed, or was written by a newer version of Plait")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NAME: &str = "[\0\u{1}aü]{0,3}";

    #[test]
    fn the_bytes_on_disk_never_change() {
        let cell = named(&named(&family("a\0", "f", 258), "s"), "c");
        assert_eq!(cell, b"a\0\xFF\0\x01f\0\x01\x01\x02s\0\x01c\0\x01");
        assert_eq!(apart(b"k", Timestamp(1)), b"k\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFE");
    }

    proptest! {
        #[test]
        fn keys_sort_and_are_bounded_as_their_names(
            left in [NAME; 4], right in [NAME; 4], epoch: Epoch, is_super: bool,
        ) {
            let encode = |[row, name, outer, inner]: &[String; 4]| {
                let key = named(&family(row, name, epoch), outer);
                if is_super { named(&key, inner) } else { key }
            };
            let (cell, other_row, count) = (encode(&left), right[0].as_str(), 3 + usize::from(is_super));
            let names = Names::parse(&cell).unwrap();
            prop_assert_eq!([&*names.row, &*names.family, names.outer()], [&*left[0], &*left[1], &*left[2]]);
            prop_assert_eq!((names.epoch, &*names.column), (epoch, &*left[count - 1]));
            prop_assert!(Names::parse(&cell[..cell.len() - 1]).is_err());
            prop_assert_eq!(cell.cmp(&encode(&right)), left[..count].cmp(&right[..count]));
            prop_assert_eq!(cell >= bound(&[], other_row), left[0] >= right[0]);
            prop_assert_eq!(cell >= after(&row(other_row)), left[0] > right[0]);
            prop_assert_eq!(cell.starts_with(&bound(&[], other_row)), left[0].starts_with(other_row));
        }
    }
}
