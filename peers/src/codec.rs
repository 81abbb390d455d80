//! The encoding of records and messages: postcard, which goes by position and not by name.
//!
//! So a stored type keeps its fields and their order for good, and a stored enum grows only at
//! its end. `cluster/src/tests/format.rs` pins the bytes.

use plait_core::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("records and messages are plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    take(bytes).map(|(value, _)| value)
}

pub fn decode_optional<T: DeserializeOwned>(bytes: Option<Vec<u8>>) -> Result<Option<T>> {
    bytes.as_deref().map(decode).transpose()
}

/// Decodes one value and returns the bytes after it.
pub fn take<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    postcard::take_from_bytes(bytes).map_err(|error| {
        Error::corruption(format!("a {} is malformed: {error}", std::any::type_name::<T>()))
    })
}
