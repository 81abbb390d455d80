//! Collections, tables and their kin: ordinary versioned keys in the meta group.
//!
//! So the schema is read inside the snapshot, and changes with the transaction or not at all. Two
//! keys describe an object, both under its kind and name:
//!
//! - Its *definition* gives the generation, partitions and schema. With none, the defaults apply.
//!   Every request reads it, so a drop or a change of schema conflicts with concurrent writers.
//! - Its *marker* says that it exists. Requests only ensure it, and find their spaces without it,
//!   so two first writes to a new collection conflict no more than any other two.

mod cache;
mod staging;
mod triggers;

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use plait_core::{Error, Result, Timestamp};
use plait_storage::{Direction, Key, ObjectId, PageSize, Position, Space, Span, Store};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Transaction;
use crate::Level;
use crate::codec::{decode, encode};
use crate::local::Local;
pub use cache::CatalogCache;
pub use triggers::{Moment, Reactor, RecordChange};

/// A namespace of the catalog, one for each model. The byte is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kind(pub u8);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Definition {
    /// A drop moves on to new, empty spaces. The old ones are freed once no snapshot sees them.
    generation: u32,
    partitions: u16,
    schema: Option<Bytes>,
    /// The spaces of this generation that are freed once no snapshot sees them.
    dropped_slots: BTreeSet<u16>,
    /// Its records are replicated without Raft, and take no part in transactions.
    is_leaderless: bool,
    /// What a write of its records sets off, in the reactor's own bytes.
    triggers: Option<Bytes>,
    /// The last generation that [`Transaction::stage`] has handed out.
    staged: u32,
}

impl Definition {
    fn new(generation: u32) -> Self {
        Self {
            generation,
            partitions: Space::DEFAULT_PARTITIONS,
            schema: None,
            dropped_slots: BTreeSet::new(),
            is_leaderless: false,
            triggers: None,
            staged: 0,
        }
    }

    /// One whose spaces nobody has written to.
    fn unused_generation(&self) -> Result<u32> {
        let generation = self.generation.max(self.staged).checked_add(1);
        generation.ok_or_else(|| Error::limit_exceeded("this name has been dropped too often"))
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

/// An object from its creation to its drop.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Incarnation {
    suffix: Bytes,
    generation: u32,
}

impl Incarnation {
    pub(crate) fn is_dropped(&self, local: &Local) -> Result<bool> {
        Ok(known_definition(local, &self.suffix)?.generation > self.generation)
    }
}

impl Object {
    fn new(name: &str, suffix: Vec<u8>, definition: Definition) -> Self {
        Self { name: name.to_owned(), id: ObjectId::of(&suffix), suffix, definition }
    }

    pub fn is_leaderless(&self) -> bool {
        self.definition.is_leaderless
    }

    pub fn incarnation(&self) -> Incarnation {
        Incarnation { suffix: self.suffix.clone().into(), generation: self.generation() }
    }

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

    /// A table checks its families itself, and admin is never granted on one.
    fn require(&self, transaction: &Transaction, level: Level) -> Result<()> {
        transaction.caller().require_part(self.kind(), &self.name, level)
    }

    /// The runs of spaces that this name has had, and has dropped.
    pub(super) fn dropped_spaces(&self) -> impl Iterator<Item = Range<Space>> {
        let former = self.id.space(0, 0, self.partitions())..self.space(0);
        let slots = self.definition.dropped_slots.iter();
        let slots = slots.map(|&slot| self.space(slot)..self.space(slot + 1));
        let start = |generation| self.id.space(generation, 0, self.partitions());
        let (next, staged) = (self.generation().saturating_add(1), self.definition.staged);
        let abandoned = (next < staged).then(|| start(next)..start(staged));
        (self.generation() > 0).then_some(former).into_iter().chain(slots).chain(abandoned)
    }

    fn marker(&self) -> Key {
        Space::NAMES.key(&[], &self.suffix)
    }
}

fn definition_key(suffix: &[u8]) -> Key {
    Space::DEFINITIONS.key(&[], suffix)
}

fn known_definition(local: &Local, suffix: &[u8]) -> Result<Definition> {
    let stored = local.read_catalog(|store| store.get(&definition_key(suffix), Timestamp::MAX))?;
    stored.map_or(Ok(Definition::new(0)), |version| decode(&version.value))
}

fn defined_object(key: &Key, definition: Definition) -> Object {
    let name = String::from_utf8_lossy(key.suffix().get(1..).unwrap_or_default());
    Object::new(&name, key.suffix().to_vec(), definition)
}

/// The object that an entry of [`Space::DEFINITIONS`] describes.
pub(super) fn stored_object(key: &Key, value: &[u8]) -> Result<Object> {
    Ok(defined_object(key, decode(value)?))
}

/// The object as this node last heard of it.
pub(super) fn known_object(local: &Local, kind: Kind, name: &str) -> Result<Object> {
    let suffix = [&[kind.0], name.as_bytes()].concat();
    let definition = known_definition(local, &suffix)?;
    Ok(Object::new(name, suffix, definition))
}

impl Transaction {
    fn detached_object(&self, suffix: &[u8]) -> Option<&Object> {
        self.0.detached.as_ref().filter(|object| object.suffix == suffix)
    }

    /// Always finds it: an object that nobody has written is empty, with the default partitions.
    pub async fn object(&self, kind: Kind, name: &str) -> Result<Object> {
        if name.is_empty() {
            return Err(Error::bad_request("the name is empty"));
        }
        self.limits().check_key("the name", name.len())?;
        let suffix = [&[kind.0], name.as_bytes()].concat();
        self.check_opening(kind, name)?;
        if let Some(object) = self.detached_object(&suffix) {
            return Ok(object.clone());
        }
        let stored = self.guarded().get(&definition_key(&suffix)).await?;
        let definition = stored.map_or(Ok(Definition::new(0)), |entry| decode(&entry.value))?;
        Ok(Object::new(name, suffix, definition))
    }

    /// When the definition that [`Self::object`] finds was committed, if there is one.
    pub(super) async fn defined_at(&self, kind: Kind, name: &str) -> Result<Option<Timestamp>> {
        let key = definition_key(&[&[kind.0], name.as_bytes()].concat());
        Ok(self.get(&key).await?.and_then(|entry| entry.committed))
    }

    /// Call before writing to an object.
    pub async fn create(&self, object: &Object) -> Result<()> {
        object.require(self, Level::Write)?;
        if self.detached_object(&object.suffix).is_some() {
            return Ok(());
        }
        self.ensure(object.marker(), Bytes::new()).await
    }

    /// If this finds nothing it conflicts with a concurrent creator, so keep it off data paths.
    pub async fn exists(&self, object: &Object) -> Result<bool> {
        Ok(self.detached_object(&object.suffix).is_some()
            || self.guarded().get(&object.marker()).await?.is_some())
    }

    /// Creates the object if need be, and stores its schema, which is the model's own bytes.
    /// `partitions` is fixed once the object exists; `None` keeps it.
    pub async fn define(
        &self,
        object: &Object,
        partitions: Option<u16>,
        schema: Bytes,
    ) -> Result<Object> {
        self.define_as(object, partitions, schema, object.is_leaderless()).await
    }

    /// [`Self::define`], for an object whose records are replicated without a leader. It stays so
    /// until it is dropped.
    pub async fn define_leaderless(
        &self,
        object: &Object,
        partitions: Option<u16>,
        schema: Bytes,
    ) -> Result<Object> {
        if !object.is_leaderless() && self.exists(object).await? {
            return Err(Error::unsupported(format!(
                "{:?} already exists with replication by consensus, and that cannot change",
                object.name
            )));
        }
        self.define_as(object, partitions, schema, true).await
    }

    async fn define_as(
        &self,
        object: &Object,
        partitions: Option<u16>,
        schema: Bytes,
        is_leaderless: bool,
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
            Definition {
                partitions,
                schema: Some(schema),
                is_leaderless,
                ..object.definition.clone()
            },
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
        object.require(self, Level::Admin)?;
        self.0.progress.lock().announces |= definition.is_leaderless;
        // Declaring what is already so, as programs do when they start, disturbs nobody.
        if definition != object.definition {
            self.put(definition_key(&object.suffix), encode(&definition).into())?;
        }
        Ok(Object { definition, ..object.clone() })
    }

    /// Drops all its spaces at once, whatever their size. Returns whether it existed.
    pub async fn drop_object(&self, object: &Object) -> Result<bool> {
        self.check_writable()?;
        object.require(self, Level::Admin)?;
        if !self.exists(object).await? {
            return Ok(false);
        }
        let generation = object.definition.unused_generation()?;
        self.put(definition_key(&object.suffix), encode(&Definition::new(generation)).into())?;
        self.delete(object.marker())?;
        self.0.progress.lock().announces |= object.is_leaderless();
        Ok(true)
    }

    /// The names on which the caller has a grant, in byte order.
    pub async fn list(&self, kind: Kind, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        let after = [&[kind.0], after.unwrap_or_default().as_bytes()].concat();
        let mut scan =
            self.scan(Space::NAMES.all().prefix(&[kind.0]).after(&after), Direction::Forward);
        let mut names = Vec::new();
        while names.len() < limit
            && let Some(entry) = scan.next().await?
        {
            let name = String::from_utf8_lossy(&entry.key.suffix()[1..]);
            if self.caller().allows_part(kind, &name, Level::Read) {
                names.push(name.into_owned());
            }
        }
        Ok(names)
    }
}

/// The runs of spaces that had been dropped by `at`.
pub fn dropped_spaces(store: &Store, at: Timestamp) -> Result<Vec<Range<Space>>> {
    let mut dropped = Vec::new();
    each_definition(store, at, |key, definition| {
        dropped.extend(defined_object(key, definition).dropped_spaces());
    })?;
    Ok(dropped)
}

/// A hash of what a node goes by when it is alone: the tokens, and the definitions of leaderless
/// objects. Zero if there are none.
pub(super) fn lone_fingerprint(store: &Store) -> Result<u64> {
    let mut hash = 0;
    each_definition(store, Timestamp::MAX, |key, definition| {
        if definition.is_leaderless {
            hash = xxh3_64_with_seed(&encode(&(key, definition)), hash);
        }
    })?;
    each_entry(store, Space::TOKENS, Timestamp::MAX, &mut |_, value| {
        hash = xxh3_64_with_seed(value, hash);
        Ok(())
    })?;
    Ok(hash)
}

fn each_definition(
    store: &Store,
    at: Timestamp,
    mut visit: impl FnMut(&Key, Definition),
) -> Result<()> {
    each_entry(store, Space::DEFINITIONS, at, &mut |key, value| {
        decode(value).map(|definition| visit(key, definition))
    })
}

fn each_entry(
    store: &Store,
    space: Space,
    at: Timestamp,
    visit: &mut dyn FnMut(&Key, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut rest = Some(space.all());
    while let Some(range) = rest {
        let size = PageSize { keys: 1024, bytes: 1 << 20 };
        let page = store.scan(&range, Span::META, Direction::Forward, at, size)?;
        for (key, version) in &page.entries {
            visit(key, &version.value)?;
        }
        rest = page.stopped_at.map(|key| range.after(key.suffix()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_definition_is_that_of_format_1() {
        let (schema, dropped_slots) = (Some("s".into()), [7].into());
        let definition =
            Definition { schema, dropped_slots, is_leaderless: true, ..Definition::new(2) };
        assert_eq!(encode(&definition), b"\x02\x10\x01\x01s\x01\x07\x01\0\0");
    }
}
