//! Where a page ended, as a cursor carries it. It comes back from a client, so it is input.

use bytes::Bytes;
use plait_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::read::Position;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Bookmark {
    /// See `Plan::identity`.
    pub plan: u32,
    /// The first entry that the next page needs.
    pub start: Option<Position>,
    pub last: Option<Last>,
}

/// How a sorted page ended.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Last {
    pub after: After,
    /// Chosen at random for the first page, to find the listing's ranking by.
    pub listing: u32,
    /// The pages so far that have read every match.
    pub passes: u8,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum After {
    /// It holds even if the transaction changes that document.
    Place(Bytes),
    /// A long place is read again from the document, and checked against its hash.
    Document { record: Bytes, place_hash: u64 },
}

impl Bookmark {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("a bookmark is plain data")
    }

    pub fn decode(position: &[u8]) -> Result<Self> {
        postcard::from_bytes(position).map_err(|_| damaged())
    }
}

pub(super) fn damaged() -> Error {
    Error::bad_request("the cursor is damaged")
}
