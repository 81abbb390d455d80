//! Picks one page of results from documents that arrive in any order, in a page's memory.
//!
//! It holds the first documents seen so far. When they no longer fit it lets the last one go,
//! and from then on turns away everything that comes after that one, even if there is room again.
//! So what it holds is always an unbroken start of the whole order.

use std::collections::BTreeMap;

use bytes::Bytes;

/// What holding a document costs beside its text.
const OVERHEAD_BYTES: usize = 128;

pub struct Page {
    /// Each one's JSON.
    pub documents: Vec<Bytes>,
    /// Where the next page starts; `None` on the last.
    pub position: Option<Vec<u8>>,
}

/// A document's place in the results. Its key breaks ties, so no two share one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub sort_key: Vec<u8>,
    pub key_suffix: Vec<u8>,
}

pub(crate) struct PagePicker {
    /// Each document's JSON, and the memory that it counts for.
    held: BTreeMap<Place, (Bytes, usize)>,
    held_bytes: usize,
    first_left_out: Option<Place>,
    max_documents: usize,
    max_bytes: usize,
}

impl PagePicker {
    /// A page holds at least one document, whatever its size.
    pub fn new(max_documents: usize, max_bytes: usize) -> Self {
        let held = BTreeMap::new();
        Self { held, held_bytes: 0, first_left_out: None, max_documents, max_bytes }
    }

    pub fn wants(&self, place: &Place) -> bool {
        self.first_left_out.as_ref().is_none_or(|left_out| place < left_out)
    }

    pub fn has_left_some_out(&self) -> bool {
        self.first_left_out.is_some()
    }

    /// Takes a document that it `wants`.
    pub fn add(&mut self, place: Place, json: Bytes) {
        let size_bytes =
            json.len() + place.sort_key.len() + place.key_suffix.len() + OVERHEAD_BYTES;
        self.held.insert(place, (json, size_bytes));
        self.held_bytes += size_bytes;
        while self.held.len() > 1
            && (self.held.len() > self.max_documents || self.held_bytes > self.max_bytes)
            && let Some((place, (_, size_bytes))) = self.held.pop_last()
        {
            self.held_bytes -= size_bytes;
            self.first_left_out = Some(place);
        }
    }

    pub fn finish(self, position_after: impl FnOnce(&Place) -> Vec<u8>) -> Page {
        let last = self.held.keys().next_back().filter(|_| self.has_left_some_out());
        let position = last.map(position_after);
        Page { documents: self.held.into_values().map(|(json, _)| json).collect(), position }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn pages_hold_everything_once_in_order_and_within_bounds(
            arrivals in prop::collection::btree_map(any::<u8>(), 1..600usize, 0..30)
                .prop_flat_map(|sizes| Just(Vec::from_iter(sizes)).prop_shuffle()),
            max_documents in 1..8usize,
            max_bytes in 0..2000usize,
        ) {
            let (mut listed, mut after) = (Vec::new(), None);
            loop {
                let mut picker = PagePicker::new(max_documents, max_bytes);
                for &(key, size_bytes) in arrivals.iter().filter(|(key, _)| Some(*key) > after) {
                    let place = Place { sort_key: Vec::new(), key_suffix: vec![key] };
                    if picker.wants(&place) {
                        picker.add(place, vec![key; size_bytes].into());
                    }
                }
                let Page { documents, position } = picker.finish(|last| last.key_suffix.clone());
                let size_bytes: usize = documents.iter().map(Bytes::len).sum();
                prop_assert!(documents.len() <= max_documents);
                prop_assert!(documents.len() == 1 || size_bytes <= max_bytes);
                listed.extend(documents.iter().map(|json| json[0]));
                let Some(position) = position else { break };
                after = Some(position[0]);
            }
            let mut expected: Vec<u8> = arrivals.iter().map(|(key, _)| *key).collect();
            expected.sort_unstable();
            prop_assert_eq!(listed, expected);
        }
    }
}
