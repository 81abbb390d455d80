//! Cursors: where a listing stopped, and at which snapshot.
//!
//! A cursor holds all of its state, so any node can continue it. It is URL-safe Base64 of
//! `version | snapshot | position | checksum`. The checksum also covers what is being listed,
//! which catches a cursor that is damaged or sent to another listing. It is no secret: a model
//! must treat the position as input.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use plait_cluster::Transaction;
use plait_core::{Error, Result, Timestamp};
use serde::Serialize;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const VERSION: u8 = 1;
const DEFAULT_PAGE_SIZE: usize = 1000;

/// How many items a page holds, given the `limit` that the client asked for.
pub fn page_size(limit: Option<usize>) -> Result<usize> {
    match limit {
        Some(0) => Err(Error::bad_request("limit must be at least 1")),
        limit => Ok(limit.unwrap_or(DEFAULT_PAGE_SIZE)),
    }
}

/// One listing, whose pages share a snapshot.
#[derive(Clone, Copy)]
pub struct Listing {
    identity: u64,
}

impl Listing {
    /// `identity` is whatever must stay the same from page to page, such as
    /// `&("rows", name, prefix, reverse)`.
    pub fn new(identity: &impl Serialize) -> Self {
        let text = serde_json::to_vec(identity).expect("a listing's identity is plain data");
        Self { identity: xxh3_64(&text) }
    }

    /// Moves `transaction` to the cursor's snapshot and returns its position. Call it before the
    /// first read, that of the catalog included.
    pub async fn resume(
        self,
        transaction: &Transaction,
        cursor: Option<&str>,
    ) -> Result<Option<Vec<u8>>> {
        let Some(cursor) = cursor else { return Ok(None) };
        let (snapshot, position) = self.decode(cursor).ok_or_else(|| {
            Error::bad_request(
                "the cursor is damaged, or belongs to another listing: \
                 send it unchanged, with the same query as the page before",
            )
        })?;
        transaction.resume_at(snapshot).await.map_err(|error| error.at("the cursor"))?;
        Ok(Some(position))
    }

    /// The cursor for the page after `position`.
    pub fn cursor(self, transaction: &Transaction, position: &[u8]) -> String {
        self.encode(transaction.snapshot(), position)
    }

    fn encode(self, snapshot: Timestamp, position: &[u8]) -> String {
        let mut bytes = [&[VERSION][..], &snapshot.0.to_be_bytes(), position].concat();
        bytes.extend(xxh3_64_with_seed(&bytes, self.identity).to_be_bytes());
        URL_SAFE_NO_PAD.encode(bytes)
    }

    fn decode(self, cursor: &str) -> Option<(Timestamp, Vec<u8>)> {
        let bytes = URL_SAFE_NO_PAD.decode(cursor).ok()?;
        let (content, checksum) = bytes.split_last_chunk()?;
        let (snapshot, position) = content.strip_prefix(&[VERSION])?.split_first_chunk()?;
        (xxh3_64_with_seed(content, self.identity) == u64::from_be_bytes(*checksum))
            .then(|| (Timestamp(u64::from_be_bytes(*snapshot)), position.to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_cursor_fits_only_its_listing_and_only_whole(snapshot: u64, position: Vec<u8>, cut in 1..20usize) {
            let listing = Listing::new(&("rows", "a"));
            let cursor = listing.encode(Timestamp(snapshot), &position);
            prop_assert_eq!(listing.decode(&cursor), Some((Timestamp(snapshot), position)));
            prop_assert_eq!(Listing::new(&("rows", "b")).decode(&cursor), None);
            prop_assert_eq!(listing.decode(&cursor[..cursor.len() - cut]), None);
        }
    }
}
