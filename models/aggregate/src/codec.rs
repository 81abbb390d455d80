//! Values as bytes, for the network and for scratch files. Nothing in this form is stored.
//!
//! It is faster than JSON both ways, and keeps what JSON's text cannot: a computed object whose
//! field is named like an Extended JSON marker stays an object.

use plait_core::{Error, Result};
use plait_value::{Object, ObjectId, Parser, Value};

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INTEGER: u8 = 3;
const DOUBLE: u8 = 4;
const STRING: u8 = 5;
const ARRAY: u8 = 6;
const OBJECT: u8 = 7;
const OBJECT_ID: u8 = 8;
const DATE: u8 = 9;
/// Any of the rarer types, as its Extended JSON.
const SPELLED: u8 = 10;

#[derive(Default)]
pub struct Encoder(pub Vec<u8>);

impl Encoder {
    /// LEB128.
    pub fn count(&mut self, mut count: u64) {
        while count >= 0x80 {
            self.0.push(count as u8 | 0x80);
            count >>= 7;
        }
        self.0.push(count as u8);
    }

    /// Zigzag, so that numbers near zero are short.
    pub fn integer(&mut self, number: i64) {
        self.count(((number << 1) ^ (number >> 63)) as u64);
    }

    pub fn double(&mut self, number: f64) {
        self.0.extend(number.to_le_bytes());
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.count(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
    }

    pub fn list<T>(&mut self, items: &[T], mut write: impl FnMut(&mut Self, &T)) {
        self.count(items.len() as u64);
        items.iter().for_each(|item| write(self, item));
    }

    pub fn object(&mut self, object: &Object) {
        self.count(object.len() as u64);
        for (name, value) in object.iter() {
            self.bytes(name.as_bytes());
            self.value(value);
        }
    }

    pub fn value(&mut self, value: &Value) {
        match value {
            Value::Null => _ = self.tag(NULL),
            Value::Bool(truth) => _ = self.tag(if *truth { TRUE } else { FALSE }),
            Value::Integer(number) => self.tag(INTEGER).integer(*number),
            Value::Double(number) => self.tag(DOUBLE).double(*number),
            Value::String(text) => self.tag(STRING).bytes(text.as_bytes()),
            Value::Array(items) => self.tag(ARRAY).list(items, Self::value),
            Value::Object(object) => self.tag(OBJECT).object(object),
            Value::ObjectId(id) => self.tag(OBJECT_ID).0.extend(id.0),
            Value::Date(since_1970_ms) => self.tag(DATE).integer(*since_1970_ms),
            rare => self.tag(SPELLED).bytes(&rare.to_json()),
        }
    }

    fn tag(&mut self, tag: u8) -> &mut Self {
        self.0.push(tag);
        self
    }
}

pub fn encode(write: impl FnOnce(&mut Encoder)) -> Vec<u8> {
    let mut encoder = Encoder::default();
    write(&mut encoder);
    encoder.0
}

/// What is left to read.
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&mut self) -> Result<u64> {
        let mut count = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            count |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(count);
            }
        }
        Err(malformed())
    }

    pub fn integer(&mut self) -> Result<i64> {
        self.count().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    pub fn double(&mut self) -> Result<f64> {
        self.array().map(f64::from_le_bytes)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.count()? as usize;
        self.0.split_off(..length).ok_or_else(malformed)
    }

    pub fn text(&mut self) -> Result<String> {
        str::from_utf8(self.bytes()?).map(str::to_owned).map_err(|_| malformed())
    }

    pub fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let count = self.count()? as usize;
        let mut items = Vec::with_capacity(count.min(self.0.len()));
        for _ in 0..count {
            items.push(read(self)?);
        }
        Ok(items)
    }

    pub fn object(&mut self) -> Result<Object> {
        Ok(self.list(|field| Ok((field.text()?, field.value()?)))?.into_iter().collect())
    }

    pub fn value(&mut self) -> Result<Value> {
        let [tag] = self.array()?;
        Ok(match tag {
            NULL => Value::Null,
            FALSE | TRUE => Value::Bool(tag == TRUE),
            INTEGER => Value::Integer(self.integer()?),
            DOUBLE => Value::Double(self.double()?),
            STRING => Value::String(self.text()?),
            ARRAY => Value::Array(self.list(Self::value)?),
            OBJECT => Value::Object(self.object()?),
            OBJECT_ID => Value::ObjectId(ObjectId(self.array()?)),
            DATE => Value::Date(self.integer()?),
            SPELLED => Parser::stored().parse(self.bytes()?).map_err(|_| malformed())?,
            _ => return Err(malformed()),
        })
    }

    fn array<const LENGTH: usize>(&mut self) -> Result<[u8; LENGTH]> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or_else(malformed)?;
        self.0 = rest;
        Ok(*bytes)
    }
}

pub fn malformed() -> Error {
    Error::corruption("an intermediate result of the pipeline is malformed")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::examples::{value, values};

    #[test]
    fn the_form_that_nodes_exchange_is_fixed() {
        let bytes = encode(|out| out.value(&value(r#"{"a": [null, true, -2, "b", 0.0]}"#)));
        assert_eq!(bytes, b"\x07\x01\x01a\x06\x05\x00\x02\x03\x03\x05\x01b\x04\0\0\0\0\0\0\0\0");
    }

    proptest! {
        #[test]
        fn a_value_reads_back_only_whole(value in values(), cut: prop::sample::Index) {
            let bytes = encode(|out| out.value(&value));
            prop_assert_eq!(Decoder(&bytes).value(), Ok(value));
            prop_assert_eq!(Decoder(&bytes[..cut.index(bytes.len())]).value(), Err(malformed()));
        }
    }
}
