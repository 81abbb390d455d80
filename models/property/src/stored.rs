//! The bytes in which labels and properties are stored. This is part of the disk format.
//!
//! ```text
//! node       = count, that many texts (the labels), properties
//! properties = to the end, in the order of their keys: text (the key), value
//! value      = a tag, and what the tag calls for
//! text       = count, that many bytes of UTF-8
//! count      = LEB128; a signed number is zigzagged first
//! ```

use plait_core::{Error, Result};

use crate::temporal::{Date, Zone};
use crate::{Duration, Map, Name, Node, Temporal, Value};

const FALSE: u8 = 0;
const TRUE: u8 = 1;
const INTEGER: u8 = 2;
/// Eight bytes, little-endian.
const FLOAT: u8 = 3;
const STRING: u8 = 4;
/// A count, and that many values.
const LIST: u8 = 5;
/// Months, days and nanoseconds.
const DURATION: u8 = 6;
/// With the bits of the parts that follow: days since 1970; nanoseconds since midnight; the offset
/// in seconds and the zone's name, which may be empty.
const TEMPORAL: u8 = 8;
const HAS_DATE: u8 = 1;
const HAS_TIME: u8 = 2;
const HAS_ZONE: u8 = 4;

pub fn write_node(node: &Node) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    write_count(&mut out, node.labels.len() as u128);
    node.labels.iter().for_each(|label| write_text(&mut out, label));
    write_properties(&mut out, &node.properties)?;
    Ok(out)
}

/// Refuses a value that no property can hold.
pub fn write_properties(out: &mut Vec<u8>, properties: &Map) -> Result<()> {
    for (key, value) in properties {
        value.check_storable()?;
        write_text(out, key);
        write_value(out, value);
    }
    Ok(())
}

fn write_value(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Bool(truth) => out.push(if *truth { TRUE } else { FALSE }),
        Value::Integer(number) => {
            out.push(INTEGER);
            write_signed(out, (*number).into());
        }
        Value::Float(number) => {
            out.push(FLOAT);
            out.extend(number.to_le_bytes());
        }
        Value::String(text) => {
            out.push(STRING);
            write_text(out, text);
        }
        Value::List(items) => {
            out.push(LIST);
            write_count(out, items.len() as u128);
            items.iter().for_each(|item| write_value(out, item));
        }
        Value::Duration(duration) => {
            out.push(DURATION);
            duration.parts().into_iter().for_each(|part| write_signed(out, part));
        }
        Value::Temporal(temporal) => {
            let Temporal { date, time, zone } = &**temporal;
            let has_date = if date.is_some() { HAS_DATE } else { 0 };
            let has_time = if time.is_some() { HAS_TIME } else { 0 };
            out.push(TEMPORAL | has_date | has_time | if zone.is_some() { HAS_ZONE } else { 0 });
            let numbers = date.map(Date::epoch_day).into_iter().chain(*time);
            numbers.for_each(|number| write_signed(out, number.into()));
            if let Some(zone) = zone {
                write_signed(out, zone.offset_seconds.into());
                write_text(out, zone.name.as_deref().unwrap_or_default());
            }
        }
        Value::Null | Value::Map(_) | Value::Node(_) | Value::Edge(_) | Value::Path(_) => {
            unreachable!("the value has been checked")
        }
    }
}

fn write_text(out: &mut Vec<u8>, text: &str) {
    write_count(out, text.len() as u128);
    out.extend_from_slice(text.as_bytes());
}

fn write_signed(out: &mut Vec<u8>, number: i128) {
    write_count(out, ((number << 1) ^ (number >> 127)) as u128);
}

fn write_count(out: &mut Vec<u8>, mut count: u128) {
    while count >= 0x80 {
        out.push(count as u8 | 0x80);
        count >>= 7;
    }
    out.push(count as u8);
}

/// Reads records. Those that one decoder reads share the memory of their names.
#[derive(Default)]
pub struct Decoder {
    names: Vec<Name>,
}

impl Decoder {
    const SHARED_NAMES: usize = 64;

    /// With `keys`, the other properties are stepped over.
    pub fn node(&mut self, bytes: &[u8], keys: Option<&[Name]>) -> Result<Node> {
        let mut input = Input(bytes);
        let labels = (0..input.count()?).map(|_| self.name(input.text()?));
        let labels = labels.collect::<Result<_>>()?;
        Ok(Node { labels, properties: self.properties(input.0, keys)? })
    }

    pub fn properties(&mut self, bytes: &[u8], keys: Option<&[Name]>) -> Result<Map> {
        let (mut input, mut properties) = (Input(bytes), Map::new());
        while !input.0.is_empty() && keys.is_none_or(|keys| properties.len() < keys.len()) {
            let key = input.text()?;
            let key = match keys {
                Some(keys) => keys.iter().find(|wanted| wanted.as_bytes() == key).cloned(),
                None => Some(self.name(key)?),
            };
            match key {
                Some(key) => drop(properties.insert(key, input.value()?)),
                None => input.skip_value()?,
            }
        }
        Ok(properties)
    }

    pub fn name(&mut self, bytes: &[u8]) -> Result<Name> {
        if let Some(name) = self.names.iter().find(|name| name.as_bytes() == bytes) {
            return Ok(name.clone());
        }
        let name = Name::from(utf8(bytes)?);
        if self.names.len() < Self::SHARED_NAMES {
            self.names.push(name.clone());
        }
        Ok(name)
    }
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(damaged)
    }

    fn count(&mut self) -> Result<u128> {
        let mut count = 0;
        for shift in (0..u128::BITS).step_by(7) {
            let byte = self.take(1)?[0];
            count |= u128::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(count);
            }
        }
        Err(damaged())
    }

    fn signed<T: TryFrom<i128>>(&mut self) -> Result<T> {
        let count = self.count()?;
        T::try_from((count >> 1) as i128 ^ -((count & 1) as i128)).map_err(|_| damaged())
    }

    fn text(&mut self) -> Result<&'a [u8]> {
        let length = usize::try_from(self.count()?).map_err(|_| damaged())?;
        self.take(length)
    }

    fn skip_value(&mut self) -> Result<()> {
        if self.0.first() == Some(&STRING) {
            self.take(1)?;
            return self.text().map(drop);
        }
        self.value().map(drop)
    }

    fn value(&mut self) -> Result<Value> {
        if self.0.first() != Some(&LIST) {
            return self.simple_value();
        }
        self.take(1)?;
        Ok((0..self.count()?).map(|_| self.simple_value()).collect::<Result<Vec<_>>>()?.into())
    }

    fn simple_value(&mut self) -> Result<Value> {
        Ok(match self.take(1)?[0] {
            FALSE => false.into(),
            TRUE => true.into(),
            INTEGER => Value::Integer(self.signed()?),
            FLOAT => f64::from_le_bytes(self.take(8)?.try_into().map_err(|_| damaged())?).into(),
            STRING => utf8(self.text()?)?.into(),
            DURATION => {
                let duration = Duration::new(self.signed()?, self.signed()?, self.signed()?);
                duration.map_err(|_| damaged())?.into()
            }
            tag if tag & !(HAS_DATE | HAS_TIME | HAS_ZONE) == TEMPORAL => {
                self.temporal(tag)?.into()
            }
            _ => return Err(damaged()),
        })
    }

    fn temporal(&mut self, tag: u8) -> Result<Temporal> {
        let mut temporal = Temporal { date: None, time: None, zone: None };
        if tag & HAS_DATE != 0 {
            temporal.date = Some(Date::from_epoch_day(self.signed()?).map_err(|_| damaged())?);
        }
        if tag & HAS_TIME != 0 {
            temporal.time = Some(self.signed()?);
        }
        if tag & HAS_ZONE != 0 {
            let (offset_seconds, name) = (self.signed()?, utf8(self.text()?)?);
            let name = (!name.is_empty()).then(|| name.into());
            temporal.zone = Some(Zone { offset_seconds, name });
        }
        Ok(temporal)
    }
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| damaged())
}

fn damaged() -> Error {
    Error::corruption("a stored node or edge is malformed")
}
