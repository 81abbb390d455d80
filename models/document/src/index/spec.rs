//! What an index is declared with, which is part of the disk format.

use bytes::Bytes;
use plait_core::{Error, Limits, Result};
use plait_index::Index;
use plait_query::{ID_FIELD, Path};
use plait_value::{Object, Value};
use serde::{Deserialize, Serialize};

/// As in MongoDB, and each has a bit in `Row::multivalued`.
const MAX_KEYS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexSpec {
    /// Each path, and whether it descends.
    pub(crate) keys: Vec<(String, bool)>,
    pub is_sparse: bool,
    pub ttl_seconds: Option<u64>,
}

/// As stored, in postcard. A new layout is a new variant.
#[derive(Serialize, Deserialize)]
enum Stored {
    V1(IndexSpec),
}

impl IndexSpec {
    pub fn parse(
        keys: &Object,
        is_sparse: bool,
        ttl_seconds: Option<u64>,
        limits: &Limits,
    ) -> Result<Self> {
        if !(1..=MAX_KEYS).contains(&keys.len()) {
            return Err(Error::bad_request(format!("an index has 1 to {MAX_KEYS} keys")));
        }
        if ttl_seconds.is_some() && (keys.len() > 1 || keys.get(ID_FIELD).is_some()) {
            return Err(Error::bad_request("an index with ttl_seconds has one key, and not _id"));
        }
        let keys = keys.iter().map(|(text, direction)| key(text, direction, limits));
        Ok(Self { keys: keys.collect::<Result<_>>()?, is_sparse, ttl_seconds })
    }

    pub fn of(index: &Index) -> Result<Self> {
        let damaged = |_| Error::corruption("an index's stored definition is malformed");
        let Stored::V1(spec) = postcard::from_bytes(index.spec()).map_err(damaged)?;
        Ok(spec)
    }

    pub fn encode(&self) -> Bytes {
        postcard::to_stdvec(&Stored::V1(self.clone())).expect("a definition is plain data").into()
    }

    /// As they were given.
    pub fn keys(&self) -> Object {
        let direction = |descends| Value::Integer(if descends { -1 } else { 1 });
        self.keys.iter().map(|(path, descends)| (path.clone(), direction(*descends))).collect()
    }
}

fn key(text: &str, direction: &Value, limits: &Limits) -> Result<(String, bool)> {
    limits.check_key("an index's path", text.len())?;
    if text.split('.').any(|name| name == "$**") {
        return Err(Error::unsupported("a wildcard index ($**) is not supported"));
    }
    if Path::parse(text, limits)?.top_level_name().starts_with('$') {
        return Err(Error::bad_request(format!("no filter can name {text:?}, so no index can")));
    }
    match (direction.as_whole_number(), direction.as_str()) {
        (Some(sign @ (1 | -1)), _) => Ok((text.to_owned(), sign < 0)),
        (_, Some(kind @ ("text" | "hashed" | "2d" | "2dsphere"))) => {
            Err(Error::unsupported(format!("a {kind} index is not supported: give 1 or -1")))
        }
        _ => Err(Error::bad_request(format!("index {text:?} by 1 (up) or -1 (down)"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::object;

    #[test]
    fn the_stored_form_is_fixed() {
        let keys = object(r#"{"a.b": -1}"#);
        let spec = IndexSpec::parse(&keys, false, Some(60), &Limits::default()).unwrap();
        assert_eq!(spec.encode(), &b"\x00\x01\x03a.b\x01\x00\x01\x3C"[..]);
        assert_eq!(spec.keys(), keys);
    }
}
