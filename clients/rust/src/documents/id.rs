//! The ids of documents.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;

/// An `_id`. It serialises as it is stored, and displays as the text that finds it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Id {
    String(String),
    Integer(i64),
    ObjectId(ObjectId),
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::String(text) => text.fmt(formatter),
            Self::Integer(number) => number.fmt(formatter),
            Self::ObjectId(id) => id.fmt(formatter),
        }
    }
}

macro_rules! ids_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Id {
            fn from(source: $source) -> Self {
                Self::$variant(source.into())
            }
        }
    )*};
}

ids_from!(&str => String, &String => String, String => String, ObjectId => ObjectId);
ids_from!(i32 => Integer, u32 => Integer, i64 => Integer);

impl From<&Id> for Id {
    fn from(id: &Id) -> Self {
        id.clone()
    }
}

/// The id that the server gives a document that has none: `{"$oid": "..."}` in JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Spelled", into = "Spelled")]
pub struct ObjectId(u128);

/// 24 hexadecimal digits.
impl fmt::Display for ObjectId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:024x}", self.0)
    }
}

impl FromStr for ObjectId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match u128::from_str_radix(text, 16) {
            Ok(number) if text.len() == 24 && !text.starts_with('+') => Ok(Self(number)),
            _ => Err(Error::bad_request(format!("{text:?} is not 24 hexadecimal digits"))),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Spelled {
    #[serde(rename = "$oid")]
    digits: String,
}

impl From<ObjectId> for Spelled {
    fn from(id: ObjectId) -> Self {
        Self { digits: id.to_string() }
    }
}

impl TryFrom<Spelled> for ObjectId {
    type Error = Error;

    fn try_from(spelled: Spelled) -> Result<Self, Error> {
        spelled.digits.parse()
    }
}
