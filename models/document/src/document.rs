//! The stored form of a document, which is part of the disk format.
//!
//! ```text
//! 01 | field count | (name length, value length) per field | {"_id":7,"name":"Ada"}
//! ```
//!
//! The numbers are LEB128. The text is the document's compact relaxed Extended JSON, exactly as a
//! client gets it, so reading a document copies it and parses nothing. The lengths are those of
//! each top-level name, with its quotes, and of its value in that text: a query steps over the
//! fields that it does not need, and parses only the others.

use bytes::Bytes;
use plait_core::{Error, Limits, Result};
use plait_query::{Context, Fields, Projection, sized};
use plait_value::{Object, Parser, Value, write_string};
use xxhash_rust::xxh3::xxh3_128;

const FORMAT: u8 = 1;

/// A document as it is stored. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Document {
    stored: Bytes,
    text_start: usize,
}

impl Document {
    /// Refuses a document past the limits on size and nesting.
    pub fn encode(object: &Object, limits: &Limits) -> Result<Self> {
        limits.check_nesting("the document", object.nesting())?;
        let mut stored = vec![FORMAT];
        push_length(&mut stored, object.len());
        let mut text = Vec::with_capacity(object.memory_bytes().min(limits.max_value_bytes));
        text.push(b'{');
        for (index, (name, value)) in object.iter().enumerate() {
            if index > 0 {
                text.push(b',');
            }
            let name_start = text.len();
            write_string(name, &mut text);
            push_length(&mut stored, text.len() - name_start);
            text.push(b':');
            let value_start = text.len();
            value.write_json(&mut text);
            push_length(&mut stored, text.len() - value_start);
        }
        text.push(b'}');
        limits.check_value("the document", text.len())?;
        Ok(Self { text_start: stored.len(), stored: [stored, text].concat().into() })
    }

    pub fn from_stored(stored: Bytes) -> Result<Self> {
        let text_start = stored.len() - split(&stored).ok_or_else(damaged)?.2.len();
        Ok(Self { stored, text_start })
    }

    pub(crate) fn stored(&self) -> Bytes {
        self.stored.clone()
    }

    /// Its JSON, on one line.
    pub fn json(&self) -> Bytes {
        self.stored.slice(self.text_start..)
    }

    /// A hash of its JSON, so the same on every node and for every equal version.
    pub fn etag(&self) -> String {
        format!("{:032x}", xxh3_128(&self.stored[self.text_start..]))
    }

    pub fn size_bytes(&self) -> usize {
        self.stored.len() - self.text_start
    }

    pub fn parse(&self) -> Result<Object> {
        parse_stored(&self.stored[self.text_start..])
    }

    /// The JSON of what a projection makes of it.
    pub fn project(&self, projection: &Projection, context: &Context) -> Result<Bytes> {
        if projection.is_empty() {
            return Ok(self.json());
        }
        sized(self.size_bytes(), || {
            let projected = projection.apply(self.select(projection.fields())?, context)?;
            Ok(Value::Object(projected).to_json().into())
        })
    }

    /// The document with only these top-level fields.
    pub fn select(&self, fields: &Fields) -> Result<Object> {
        let mut object = Object::new();
        Self::select_stored(&self.stored, fields, &mut object).map(|()| object)
    }

    /// [`Self::select`] from a stored form, in place of what `object` holds. That spares a scan
    /// most allocations.
    pub fn select_stored(stored: &[u8], fields: &Fields, object: &mut Object) -> Result<()> {
        let (count, mut lengths, mut text) = split(stored).ok_or_else(damaged)?;
        if fields.is_all() {
            return parse_stored(text).map(|whole| *object = whole);
        }
        // Each name and each value follows one of `{`, `:` and `,`.
        let mut take = || text.split_off_first().and(text.split_off(..take_length(&mut lengths)?));
        fields.read_into((0..count).map(|_| take().zip(take())), object).ok_or_else(damaged)
    }
}

/// The count of fields, their lengths, and the text.
fn split(stored: &[u8]) -> Option<(usize, &[u8], &[u8])> {
    let mut text = stored.strip_prefix(&[FORMAT])?;
    let (count, lengths) = (take_length(&mut text)?, text);
    for _ in 0..count.checked_mul(2)? {
        while *text.split_off_first()? >= 0x80 {}
    }
    Some((count, &lengths[..lengths.len() - text.len()], text))
}

fn parse_stored(text: &[u8]) -> Result<Object> {
    match Parser::stored().parse(text) {
        Ok(Value::Object(object)) => Ok(object),
        _ => Err(damaged()),
    }
}

fn push_length(stored: &mut Vec<u8>, mut length: usize) {
    while length >= 0x80 {
        stored.push(length as u8 | 0x80);
        length >>= 7;
    }
    stored.push(length as u8);
}

#[inline]
fn take_length(stored: &mut &[u8]) -> Option<usize> {
    let (mut length, mut shift) = (0, 0);
    loop {
        let byte = *stored.split_off_first()?;
        length |= usize::from(byte & 0x7F).checked_shl(shift)?;
        if byte < 0x80 {
            return Some(length);
        }
        shift += 7;
    }
}

fn damaged() -> Error {
    Error::corruption("a stored document is malformed")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::examples::{document, object, objects};

    #[test]
    fn the_stored_form_is_fixed() {
        let stored = document(r#"{"_id": 7, "name": "Ada"}"#).stored();
        assert_eq!(stored, &b"\x01\x02\x05\x01\x06\x05{\"_id\":7,\"name\":\"Ada\"}"[..]);
    }

    #[test]
    fn selects_past_long_values_and_escaped_names() {
        let text = format!(r#"{{"long": "{}", "a\"\n": [1], "b": 2}}"#, "x".repeat(20_000));
        let selected = document(&text).select(&Fields::of(["b", "a\"\n", "c"])).unwrap();
        assert_eq!(selected, object(r#"{"a\"\n": [1], "b": 2}"#));
    }

    proptest! {
        #[test]
        fn round_trips_and_selects(object in objects()) {
            let stored = Document::encode(&object, &Limits::default()).unwrap().stored();
            let document = Document::from_stored(stored).unwrap();
            prop_assert_eq!(&document.parse().unwrap(), &object);
            let expected: Object = object.into_iter().filter(|(name, _)| name != "a").collect();
            prop_assert_eq!(document.select(&Fields::of(["b", "0"])).unwrap(), expected);
        }

        #[test]
        fn a_stored_form_that_is_cut_short_is_corruption(object in objects(), cut: prop::sample::Index) {
            let stored = Document::encode(&object, &Limits::default()).unwrap().stored();
            let parsed = Document::from_stored(stored.slice(..cut.index(stored.len())))
                .inspect(|document| drop(document.select(&Fields::of(["b"]))))
                .and_then(|document| document.parse());
            prop_assert_eq!(parsed, Err(damaged()));
        }
    }
}
