//! Collections, tables and their kin: ordinary versioned keys in the meta group.
//!
//! So the schema is read inside the snapshot, and changes with the transaction or not at all. Two
//! keys describe an object, both under its kind and name:
//!
//! - Its *definition* gives the generation, partitions and schema. With none, the defaults apply.
//!   Every request reads it, so a drop or a change of schema conflicts with concurrent writers.
//! - Its *marker* says that it exists. Requests only ensure it, and find their spaces without it,
//!   so two first writes to a new collection conflict no more than any other two.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use plait_core::{Error, Result, Timestamp};
use plait_storage::{Direction, Key, ObjectId, PageSize, Position, Space, Span, Store};
use serde::{Deserialize, Serialize};

use super::Transaction;
use crate::codec::{decode, encode};

/// A namespace of the catalog, one for each model. The byte is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Definition {
    /// A drop moves on to new, empty spaces. The old ones are freed once no snapshot sees them.
    generation: u32,
    partitions: u16,
    schema: Option<Bytes>,
    /// The spaces of this generation that are freed once no snapshot sees them.
    dropped_slots: BTreeSet<u16>,
}

impl Definition {
    fn new(generation: u32) -> Self {
        Self {
            generation,
            partitions: Space::DEFAULT_PARTITIONS,
            schema: None,
            dropped_slots: BTreeSet::new(),
        }
    }
}

/// A collection, a table or a dataset, as of the snapshot.
#[derive(Clone, Debug)]
pub struct Object {
    name: String,
    /// The kind and then the name.
    suffix: Vec<u8>,
    id: ObjectId,
    definition: Definition,
}

impl Object {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How often an object of this name has been dropped.
    pub fn generation(&self) -> u32 {
        self.definition.generation
    }

    pub fn partitions(&self) -> u16 {
        self.definition.partitions
    }

    /// What [`Transaction::define`] stored.
    pub fn schema(&self) -> Option<&Bytes> {
        self.definition.schema.as_ref()
    }

    /// One of the object's spaces. The model numbers them: 0 for its records, more for indexes.
    pub fn space(&self, slot: u16) -> Space {
        self.id.space(self.definition.generation, slot, self.definition.partitions)
    }

    fn marker(&self) -> Key {
        Space::NAMES.key(&[], &self.suffix)
    }
}

fn definition_key(suffix: &[u8]) -> Key {
    Space::DEFINITIONS.key(&[], suffix)
}

impl Transaction {
    /// Always finds it: an object that nobody has written is empty, with the default partitions.
    pub async fn object(&self, kind: Kind, name: &str) -> Result<Object> {
        if name.is_empty() {
            return Err(Error::bad_request("the name is empty"));
        }
        self.limits().check_key("the name", name.len())?;
        let suffix = [&[kind.0], name.as_bytes()].concat();
        let stored = self.guarded().get(&definition_key(&suffix)).await?;
        let definition = stored.map_or(Ok(Definition::new(0)), |entry| decode(&entry.value))?;
        Ok(Object { name: name.to_owned(), id: ObjectId::of(&suffix), suffix, definition })
    }

    /// Call before writing to an object.
    pub async fn create(&self, object: &Object) -> Result<()> {
        self.ensure(object.marker(), Bytes::new()).await
    }

    /// If this finds nothing it conflicts with a concurrent creator, so keep it off data paths.
    pub async fn exists(&self, object: &Object) -> Result<bool> {
        Ok(self.guarded().get(&object.marker()).await?.is_some())
    }

    /// Creates the object if need be, and stores its schema, which is the model's own bytes.
    /// `partitions` is fixed once the object exists; `None` keeps it.
    pub async fn define(
        &self,
        object: &Object,
        partitions: Option<u16>,
        schema: Bytes,
    ) -> Result<Object> {
        let partitions = partitions.unwrap_or(object.partitions());
        if !partitions.is_power_of_two() || partitions > Position::RING_SIZE {
            return Err(Error::bad_request(format!(
                "partitions must be a power of two up to {}, not {partitions}",
                Position::RING_SIZE
            )));
        }
        if partitions != object.partitions() && self.exists(object).await? {
            return Err(Error::unsupported(format!(
                "{:?} already has {} partitions, and their number cannot change",
                object.name,
                object.partitions()
            )));
        }
        self.create(object).await?;
        self.redefine(
            object,
            Definition { partitions, schema: Some(schema), ..object.definition.clone() },
        )
    }

    /// Frees one space for good. The slot must not be used again until the object is dropped.
    pub async fn drop_space(&self, object: &Object, slot: u16) -> Result<Object> {
        if slot == u16::MAX {
            return Err(Error::limit_exceeded(format!("{:?} has used up its spaces", object.name)));
        }
        self.create(object).await?;
        let mut definition = object.definition.clone();
        definition.dropped_slots.insert(slot);
        self.redefine(object, definition)
    }

    fn redefine(&self, object: &Object, definition: Definition) -> Result<Object> {
        // Declaring what is already so, as programs do when they start, disturbs nobody.
        if definition != object.definition {
            self.put(definition_key(&object.suffix), encode(&definition).into())?;
        }
        Ok(Object { definition, ..object.clone() })
    }

    /// Drops all its spaces at once, whatever their size. Returns whether it existed.
    pub async fn drop_object(&self, object: &Object) -> Result<bool> {
        self.check_writable()?;
        if !self.exists(object).await? {
            return Ok(false);
        }
        let generation = object.definition.generation.checked_add(1);
        let generation = generation
            .ok_or_else(|| Error::limit_exceeded("this name has been dropped too often"))?;
        self.put(definition_key(&object.suffix), encode(&Definition::new(generation)).into())?;
        self.delete(object.marker())?;
        Ok(true)
    }

    /// Names in byte order.
    pub async fn list(&self, kind: Kind, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        let after = [&[kind.0], after.unwrap_or_default().as_bytes()].concat();
        let mut scan =
            self.scan(Space::NAMES.all().prefix(&[kind.0]).after(&after), Direction::Forward);
        let mut names = Vec::new();
        while names.len() < limit
            && let Some(entry) = scan.next().await?
        {
            names.push(String::from_utf8_lossy(&entry.key.suffix()[1..]).into_owned());
        }
        Ok(names)
    }
}

/// The runs of spaces that had been dropped by `at`.
pub fn dropped_spaces(store: &Store, at: Timestamp) -> Result<Vec<Range<Space>>> {
    let (mut dropped, mut rest) = (Vec::new(), Some(Space::DEFINITIONS.all()));
    while let Some(range) = rest {
        let page = store.scan(
            &range,
            Span::META,
            Direction::Forward,
            at,
            PageSize { keys: 1024, bytes: 1 << 20 },
        )?;
        for (key, version) in &page.entries {
            let Definition { generation, partitions, dropped_slots, .. } = decode(&version.value)?;
            let object = ObjectId::of(key.suffix());
            let space = |generation, slot| object.space(generation, slot, partitions);
            dropped.extend((generation > 0).then(|| space(0, 0)..space(generation, 0)));
            let one = |slot| space(generation, slot)..space(generation, slot + 1);
            dropped.extend(dropped_slots.into_iter().map(one));
        }
        rest = page.stopped_at.map(|key| range.after(key.suffix()));
    }
    Ok(dropped)
}
