//! Where a collection's documents lie, which is part of the disk format.
//!
//! | Slot | Without a partition key | With one |
//! |---|---|---|
//! | 0 | id → document, partitioned by the id | (home, id) → document, partitioned by the home |
//! | 1 | | id → record, partitioned by the id |
//!
//! A document's *home* is the text of its partition key's value, if an id could equal that value.
//! So it shares a shard with the document or row of any other object that has that text as its key.
//!
//! A *record* is how an index names a document: the id's suffix, and then the home if there is one.

use bytes::Bytes;
use plait_cluster::{Key, Space};
use plait_core::{Error, Result, ordered};
use plait_query::{Context, Fields, Path, key, sized};
use plait_value::Value;

use crate::Document;
use crate::id::Id;

const DOCUMENTS_SLOT: u16 = 0;
const IDS_SLOT: u16 = 1;
/// Starts a home that is no text: UTF-8 never has this byte.
const VALUE_TAG: u8 = 0xFF;

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub documents: Space,
    /// The space that has a key for each id: `documents`, unless there is a partition key.
    pub ids: Space,
    pub partition_key: Option<Path>,
    /// False in a view, whose keys say nothing of a document's `_id`.
    pub is_keyed_by_id: bool,
}

impl Layout {
    pub fn new(space: impl Fn(u16) -> Space, partition_key: Option<Path>) -> Self {
        let ids = space(if partition_key.is_some() { IDS_SLOT } else { DOCUMENTS_SLOT });
        Self { documents: space(DOCUMENTS_SLOT), ids, partition_key, is_keyed_by_id: true }
    }

    /// Where a document belongs.
    pub fn key_for(&self, id: &Id, document: &Document, context: &Context) -> Result<Key> {
        let Some(path) = &self.partition_key else { return Ok(id.key(self.documents)) };
        let fields = Fields::of([path.top_level_name()]);
        let object = sized(document.size_bytes(), || document.select(&fields))?;
        let reached = path.index_values(&object, context)?;
        if reached.is_multikey {
            return Err(Error::constraint_violated(format!(
                "the document with _id {id} has an array at its partition key {path}"
            )));
        }
        let home = home_of(reached.values[0]);
        context.limits().check_key("the partition key's value", home.len())?;
        Ok(self.key_at(&home, id))
    }

    fn key_at(&self, home: &[u8], id: &Id) -> Key {
        self.documents.key(home, &suffix_at(home, &id.suffix()))
    }

    pub fn key_of(&self, mut record: &[u8]) -> Result<Key> {
        let id = Id::take(&mut record)?;
        Ok(if self.partition_key.is_some() { self.key_at(record, &id) } else { id.key(self.ids) })
    }

    pub fn record_of(&self, key: &Key) -> Result<Bytes> {
        let mut suffix = key.suffix();
        let home = if self.partition_key.is_some() { ordered::take(&mut suffix)? } else { vec![] };
        Ok([suffix, &home].concat().into())
    }

    pub fn id_of(&self, key: &Key) -> Result<Id> {
        let mut suffix = key.suffix();
        if self.partition_key.is_some() {
            ordered::take(&mut suffix)?;
        }
        Id::take(&mut suffix)
    }
}

pub(crate) fn home_of(value: &Value) -> Vec<u8> {
    match Id::equal_to(value) {
        Some(id) => id.text().as_bytes().to_vec(),
        None => [vec![VALUE_TAG], key::of(value)].concat(),
    }
}

/// `rest` is an id's suffix, or a bound on such.
pub(crate) fn suffix_at(home: &[u8], rest: &[u8]) -> Vec<u8> {
    let mut suffix = Vec::new();
    ordered::push(&mut suffix, home);
    suffix.extend_from_slice(rest);
    suffix
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{context, document, layout};

    #[test]
    fn the_keys_are_fixed_and_an_order_lies_with_its_customer() {
        let (orders, id) = (layout(Some("customer")), Id::String("a".into()));
        let key = |text| orders.key_for(&id, &document(text), &context()).unwrap();
        let order = key(r#"{"customer": 7}"#);
        assert_eq!(order.suffix(), b"7\0\x01\x02a\0\x01");
        assert_eq!(order.position(), Id::Integer(7).key(layout(None).documents).position());
        assert_eq!(key(r#"{"customer": {"$numberDecimal": "7.0"}}"#), order);
        assert_eq!(key("{}"), key(r#"{"customer": null}"#));
        assert_eq!(key("{}").suffix()[0], 0xFF);

        let record = orders.record_of(&order).unwrap();
        assert_eq!(record, &b"\x02a\0\x017"[..]);
        assert_eq!(orders.key_of(&record).unwrap(), order);
        assert_eq!(orders.id_of(&order).unwrap(), id);
    }
}
