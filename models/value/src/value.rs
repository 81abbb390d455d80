//! The types of values.

use std::fmt;

use crate::Decimal;

/// `==` tells `1` from `1.0`; [`Value::compare`] is the equality and order of queries.
/// Plain JSON uses the variants up to `Object`, and only finite doubles.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Integer(i64),
    Double(f64),
    String(String),
    Array(Vec<Value>),
    Object(Object),
    Decimal(Box<Decimal>),
    ObjectId(ObjectId),
    /// Milliseconds since 1970, UTC.
    Date(i64),
    Binary(Box<Binary>),
    Regex(Box<Regex>),
    /// MongoDB's replication timestamp, unrelated to Plait's.
    Timestamp {
        seconds: u32,
        increment: u32,
    },
    MinKey,
    MaxKey,
}

impl Value {
    /// The type with its article, for messages: "an array".
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Integer(_) => "an integer",
            Self::Double(_) => "a double",
            Self::String(_) => "a string",
            Self::Array(_) => "an array",
            Self::Object(_) => "an object",
            Self::Decimal(_) => "a decimal",
            Self::ObjectId(_) => "an ObjectId",
            Self::Date(_) => "a date",
            Self::Binary(_) => "binary data",
            Self::Regex(_) => "a regular expression",
            Self::Timestamp { .. } => "a timestamp",
            Self::MinKey => "MinKey",
            Self::MaxKey => "MaxKey",
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Integer(_) | Self::Double(_) | Self::Decimal(_))
    }

    pub fn is_nan(&self) -> bool {
        match self {
            Self::Double(number) => number.is_nan(),
            Self::Decimal(number) => number.is_nan(),
            _ => false,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_object(&self) -> Option<&Object> {
        if let Self::Object(object) = self { Some(object) } else { None }
    }

    pub fn as_array(&self) -> Option<&[Value]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    /// An integer, or a double that equals one, such as `2.0`.
    pub fn as_whole_number(&self) -> Option<i64> {
        match *self {
            Self::Integer(number) => Some(number),
            Self::Double(number) => {
                Some(number as i64).filter(|&whole| self.compare(&Self::Integer(whole)).is_eq())
            }
            _ => None,
        }
    }

    /// Levels of arrays and objects: 0 for any other value, 1 for `[]`.
    pub fn nesting(&self) -> usize {
        match self {
            Self::Array(items) => 1 + items.iter().map(Self::nesting).max().unwrap_or(0),
            Self::Object(object) => object.nesting(),
            _ => 0,
        }
    }

    /// Roughly the memory that it takes.
    pub fn memory_bytes(&self) -> usize {
        let held_bytes = match self {
            Self::String(text) => text.len(),
            Self::Array(items) => items.iter().map(Self::memory_bytes).sum(),
            Self::Object(object) => object.memory_bytes(),
            Self::Binary(binary) => binary.bytes.len(),
            Self::Regex(regex) => regex.pattern.len() + regex.options.len(),
            _ => 0,
        };
        size_of::<Self>() + held_bytes
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(text.to_owned())
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value {
            fn from(content: $source) -> Self {
                Self::$variant(content.into())
            }
        }
    )*};
}

value_from!(
    bool => Bool, i64 => Integer, f64 => Double, String => String, Vec<Value> => Array,
    Object => Object, Decimal => Decimal
);

/// Equality, for what is so short that calling `memcmp` would take longer than comparing.
#[inline]
pub fn is_same_name(left: impl AsRef<[u8]>, right: impl AsRef<[u8]>) -> bool {
    let (left, right) = (left.as_ref(), right.as_ref());
    match (left.len(), right.len()) {
        (left_bytes, right_bytes) if left_bytes != right_bytes => false,
        (..4, _) => left.iter().zip(right).all(|(left, right)| left == right),
        (4..=8, _) => {
            left.first_chunk::<4>() == right.first_chunk()
                && left.last_chunk::<4>() == right.last_chunk()
        }
        _ => left == right,
    }
}

/// Fields in their order, each name once. Looking one up takes time in proportion to their number.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object(Vec<(String, Value)>);

impl Object {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn with_capacity(fields: usize) -> Self {
        Self(Vec::with_capacity(fields))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.iter().find_map(|(field, value)| is_same_name(field, name).then_some(value))
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Value> {
        self.iter_mut().find_map(|(field, value)| (field == name).then_some(value))
    }

    pub fn iter_mut(&mut self) -> impl ExactSizeIterator<Item = (&str, &mut Value)> {
        self.0.iter_mut().map(|(name, value)| (name.as_str(), value))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Value)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.iter().map(|(name, _)| name)
    }

    /// Adds a last field. The caller knows that the name is new.
    pub fn push(&mut self, name: impl Into<String>, value: Value) {
        self.0.push((name.into(), value));
    }

    /// Sets the field at `index`, which may be the next. For an object that is filled again and
    /// again, mostly with the same names. The caller sees to it that they differ in the end.
    #[inline]
    pub fn overwrite(&mut self, index: usize, name: &str, value: Value) {
        match self.0.get_mut(index) {
            Some(field) if is_same_name(&field.0, name) => field.1 = value,
            Some(field) => *field = (name.into(), value),
            None => self.push(name, value),
        }
    }

    #[inline]
    pub fn truncate(&mut self, fields: usize) {
        self.0.truncate(fields);
    }

    /// Adds a first field. The caller knows that the name is new.
    pub fn push_front(&mut self, name: impl Into<String>, value: Value) {
        self.0.insert(0, (name.into(), value));
    }

    /// Replaces the field in its place, or adds it last.
    pub fn insert(&mut self, name: &str, value: Value) {
        match self.get_mut(name) {
            Some(field) => *field = value,
            None => self.push(name, value),
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&str, &mut Value) -> bool) {
        self.0.retain_mut(|(name, value)| keep(name, value));
    }

    pub fn remove(&mut self, name: &str) -> Option<Value> {
        let index = self.names().position(|field| field == name)?;
        Some(self.0.remove(index).1)
    }

    pub fn nesting(&self) -> usize {
        1 + self.iter().map(|(_, value)| value.nesting()).max().unwrap_or(0)
    }

    pub fn memory_bytes(&self) -> usize {
        self.iter().map(|(name, value)| name.len() + value.memory_bytes()).sum()
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }

    /// A name that occurs twice, which only an object under construction can have.
    pub(crate) fn repeated_name(&self) -> Option<&str> {
        const FEW_FIELDS: usize = 16;
        if self.len() <= FEW_FIELDS {
            let repeats = |&(index, name): &(usize, &str)| {
                self.names().take(index).any(|earlier| earlier == name)
            };
            return self.names().enumerate().find(repeats).map(|(_, name)| name);
        }
        let mut names: Vec<&str> = self.names().collect();
        names.sort_unstable();
        names.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0])
    }
}

impl IntoIterator for Object {
    type Item = (String, Value);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// The caller knows that the names differ.
impl FromIterator<(String, Value)> for Object {
    fn from_iter<Fields: IntoIterator<Item = (String, Value)>>(fields: Fields) -> Self {
        Self(fields.into_iter().collect())
    }
}

/// Twelve bytes, written as 24 lower-case hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectId(pub [u8; 12]);

impl ObjectId {
    pub fn from_hex(text: &str) -> Option<Self> {
        bytes_from_hex(text).map(Self)
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut wide = [0; 16];
        wide[4..].copy_from_slice(&self.0);
        write!(formatter, "{:024x}", u128::from_be_bytes(wide))
    }
}

pub(crate) fn bytes_from_hex<const LENGTH: usize>(text: &str) -> Option<[u8; LENGTH]> {
    if text.len() != 2 * LENGTH {
        return None;
    }
    let mut bytes = [0; LENGTH];
    for (index, digit) in text.chars().enumerate() {
        bytes[index / 2] = bytes[index / 2] << 4 | digit.to_digit(16)? as u8;
    }
    Some(bytes)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binary {
    /// As in BSON: 0 for any bytes, 4 for a UUID.
    pub subtype: u8,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Regex {
    pub pattern: String,
    /// In alphabetical order.
    pub options: String,
}
