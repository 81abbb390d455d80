//! What the catalog keeps of an object's indexes, which is part of the disk format.

use bytes::Bytes;
use plait_core::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

/// The slots below are the model's own.
const FIRST_SLOT: u16 = 256;

/// The refusals of a record that end a build. Any other error passes.
const FAILURES: [ErrorKind; 3] =
    [ErrorKind::DuplicateKey, ErrorKind::ConstraintViolated, ErrorKind::TooLarge];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// Writes keep it, and reads do not use it.
    Building,
    Ready,
    /// A record could not be indexed. The index has no entries, and stays only to say why.
    Failed {
        code: String,
        detail: String,
    },
}

impl State {
    /// What a build comes to if a record gives this error. `None` if it may try again.
    pub fn failed_by(error: &Error) -> Option<Self> {
        let (code, detail) = (error.kind.code().to_owned(), error.detail.clone());
        FAILURES.contains(&error.kind).then_some(Self::Failed { code, detail })
    }

    pub fn error(&self) -> Option<Error> {
        let Self::Failed { code, detail } = self else { return None };
        let kind = FAILURES.into_iter().find(|kind| kind.code() == code);
        Some(Error::new(kind.unwrap_or(ErrorKind::ConstraintViolated), detail))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    name: String,
    spec: Bytes,
    is_unique: bool,
    pub(crate) slot: u16,
    pub(crate) state: State,
    pub(crate) multivalued: u32,
}

impl Index {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The model's own description of what is indexed.
    pub fn spec(&self) -> &[u8] {
        &self.spec
    }

    pub fn is_unique(&self) -> bool {
        self.is_unique
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn is_ready(&self) -> bool {
        self.state == State::Ready
    }

    /// Whether writes keep it.
    pub fn is_maintained(&self) -> bool {
        matches!(self.state, State::Building | State::Ready)
    }

    /// Every bit of [`crate::Row::multivalued`] that a record has ever had.
    pub fn multivalued(&self) -> u32 {
        self.multivalued
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Schema {
    pub settings: Bytes,
    /// In the order declared.
    pub indexes: Vec<Index>,
    /// A slot is used once, so a new index never meets the entries of a dropped one.
    next_slot: u16,
}

/// As stored, in postcard. A new layout is a new variant.
#[derive(Serialize, Deserialize)]
enum Stored {
    V1(Schema),
}

impl Schema {
    pub fn decode(stored: Option<&Bytes>) -> Result<Self> {
        let Some(stored) = stored else {
            return Ok(Self { settings: Bytes::new(), indexes: Vec::new(), next_slot: FIRST_SLOT });
        };
        let damaged = |_| Error::corruption("a stored list of indexes is malformed");
        let Stored::V1(schema) = postcard::from_bytes(stored).map_err(damaged)?;
        Ok(schema)
    }

    pub fn encode(&self) -> Bytes {
        postcard::to_stdvec(&Stored::V1(self.clone())).expect("a schema is plain data").into()
    }

    pub fn add(&mut self, name: &str, spec: Bytes, is_unique: bool) -> Result<()> {
        let slot = self.next_slot;
        self.next_slot = slot.checked_add(1).ok_or_else(|| {
            Error::limit_exceeded("too many indexes have been created and dropped here")
        })?;
        let (name, state) = (name.to_owned(), State::Building);
        self.indexes.push(Index { name, spec, is_unique, slot, state, multivalued: 0 });
        Ok(())
    }

    pub fn at_slot(&mut self, slot: u16) -> Option<&mut Index> {
        self.indexes.iter_mut().find(|index| index.slot == slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let mut schema = Schema::decode(None).unwrap();
        schema.settings = "S".into();
        for name in ["a", "b", "c"] {
            schema.add(name, "x".into(), name == "a").unwrap();
        }
        (schema.indexes[1].state, schema.indexes[1].multivalued) = (State::Ready, 5);
        schema.indexes[2].state = State::failed_by(&Error::too_large("why")).unwrap();
        let stored = b"\x00\x01S\x03\
            \x01a\x01x\x01\x80\x02\x00\x00\
            \x01b\x01x\x00\x81\x02\x01\x05\
            \x01c\x01x\x00\x82\x02\x02\x09too_large\x03why\x00\
            \x83\x02";
        assert_eq!(schema.encode(), &stored[..]);
        assert_eq!(Schema::decode(Some(&schema.encode())).unwrap(), schema);
        assert_eq!(schema.indexes[2].state.error(), Some(Error::too_large("why")));
    }
}
