//! What refreshes keep beside a view's documents, which is part of the disk format. Each note is a
//! format byte and then postcard.

use std::marker::PhantomData;

use plait_core::{Error, Result, Timestamp};
use plait_document::View;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u8 = 1;

pub const RECORD: Note<Record> = Note("record", PhantomData);
/// Why the last refresh failed.
pub const FAILURE: Note<String> = Note("failure", PhantomData);
/// In the staged spaces, while a rebuild fills them.
pub const CLAIM: Note<Claim> = Note("claim", PhantomData);

/// How the documents came to be.
#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// They lie under the keys, and beside the totals, that following the feed needs.
    pub is_incremental: bool,
    pub rebuilds: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Claim {
    /// That of the rebuild, which no other has.
    pub snapshot: Timestamp,
    /// How many of its batches are written.
    pub batches: u64,
    /// The indexes that those have entries in.
    pub index_slots: Vec<u16>,
    /// Until then, other rebuilds leave it alone.
    pub expires: Timestamp,
}

pub struct Note<T>(&'static str, PhantomData<T>);

impl<T: Serialize + DeserializeOwned> Note<T> {
    pub async fn get(self, view: &View) -> Result<Option<T>> {
        let Some(entry) = view.transaction().get(&view.note_key(self.0)).await? else {
            return Ok(None);
        };
        let note =
            entry.value.strip_prefix(&[FORMAT]).and_then(|rest| postcard::from_bytes(rest).ok());
        note.map(Some).ok_or_else(|| Error::corruption(format!("a view's {} is malformed", self.0)))
    }

    pub fn put(self, view: &View, note: &T) -> Result<()> {
        view.transaction().put(view.note_key(self.0), encode(note).into())
    }

    pub fn delete(self, view: &View) -> Result<()> {
        view.transaction().delete(view.note_key(self.0))
    }
}

fn encode(note: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(note, vec![FORMAT]).expect("a note is plain data")
}

/// The claim of a rebuild that is under way, or that was interrupted.
pub async fn claim_on(view: &View) -> Result<Option<Claim>> {
    match view.staged()? {
        Some(staged) => CLAIM.get(&staged).await,
        None => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_forms_are_fixed() {
        assert_eq!(encode(&Record { is_incremental: true, rebuilds: 2 }), [1, 1, 2]);
        let claim = Claim {
            snapshot: Timestamp(3),
            batches: 4,
            index_slots: vec![5],
            expires: Timestamp(6),
        };
        assert_eq!(encode(&claim), [1, 3, 4, 1, 5, 6]);
    }
}
