//! Indexes and uniqueness constraints on the properties of nodes with a label.
//!
//! A constraint is a unique index. What the catalog keeps of either is its label and then its
//! properties, as [`ordered`] parts.

use std::collections::BTreeSet;

use futures::future::BoxFuture;
use plait_core::{Error, Result, ordered};
use plait_index::{Indexes, Interval, Records, Row};
use plait_property::stored::Decoder;
use plait_property::{Index, Name, Node, NodeId, Seek};

use crate::layout::{Layout, id_bytes, name_bytes, take_id};
use crate::write::Transition;
use crate::{Graph, Walk, index_key};

/// An index or a constraint that is asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct Definition {
    /// Made from the label and the properties unless given.
    pub name: Option<String>,
    pub label: Name,
    pub properties: Vec<Name>,
    pub is_unique: bool,
    /// One of the same name, or one that does the same, is then no error.
    pub if_not_exists: bool,
}

fn noun(is_unique: bool) -> &'static str {
    if is_unique { "constraint" } else { "index" }
}

fn describe(index: &plait_index::Index) -> Result<Index> {
    let mut spec = index.spec();
    let (label, mut properties) = (ordered::take_text(&mut spec)?.into(), Vec::new());
    while !spec.is_empty() {
        properties.push(ordered::take_text(&mut spec)?.into());
    }
    let (is_unique, is_ready) = (index.is_unique(), index.is_ready());
    Ok(Index { name: index.name().into(), label, properties, is_unique, is_ready })
}

fn row(index: &Index, id: NodeId, node: Option<&Node>) -> Row {
    let values = node.and_then(|node| index.values_of(node));
    let tuple = values.and_then(|values| values.into_iter().map(index_key::part).collect());
    Row { record: id_bytes(id.0).into(), tuples: Vec::from_iter(tuple), multivalued: 0 }
}

pub(crate) fn records(indexes: &Indexes, index: &plait_index::Index) -> Result<Records> {
    let index = describe(index)?;
    Ok(Records {
        range: Layout::of(indexes.object()).nodes.all(),
        row: Box::new(move |entry| {
            let node = Decoder::default().node(&entry.value, Some(&index.properties))?;
            Ok(row(&index, NodeId(take_id(&mut entry.key.suffix())?), Some(&node)))
        }),
    })
}

pub(crate) fn duplicate(index: &plait_index::Index, mut holder: &[u8], _: &[u8]) -> Error {
    match (describe(index), take_id(&mut holder)) {
        (Ok(Index { name, label, properties, .. }), Ok(holder)) => {
            Error::constraint_violated(format!(
                "ConstraintValidationFailed: node {holder} already has the label {label:?} with the \
                 same {properties:?}, which the constraint {name:?} requires to be unique"
            ))
        }
        (Err(error), _) | (_, Err(error)) => error,
    }
}

impl Graph {
    /// Those that are ready or being built, in the order of their creation.
    pub fn indexes(&self) -> Result<Vec<Index>> {
        self.indexes.maintained().map(describe).collect()
    }

    /// Adds an index that is still to be built, unless one that will do is there. Returns the name
    /// of either, and whether it is new. Open the graph again to see it.
    pub fn declare<'a>(&'a self, wanted: &'a Definition) -> BoxFuture<'a, Result<(String, bool)>> {
        Box::pin(async move {
            let Definition { name, label, properties, is_unique, if_not_exists } = wanted;
            let names: Vec<&str> =
                [label].into_iter().chain(properties).map(|name| &**name).collect();
            names
                .iter()
                .try_for_each(|name| self.check_name("a label or a property's key", name))?;
            if properties.is_empty() || BTreeSet::from_iter(properties).len() < properties.len() {
                return Err(Error::bad_request("an index needs properties, each of them once"));
            }
            let existing = self.indexes()?;
            let rival = existing.iter().find(|index| {
                let covers = index.label == *label && index.properties == *properties;
                Some(&index.name) == name.as_ref() || covers && index.is_unique >= *is_unique
            });
            match rival {
                Some(index) if *if_not_exists => return Ok((index.name.clone(), false)),
                Some(Index { name, label, properties, is_unique, .. }) => {
                    return Err(Error::constraint_violated(format!(
                        "the {} {name:?} on {properties:?} of {label:?} already exists: drop it, or \
                         add IF NOT EXISTS",
                        noun(*is_unique)
                    )));
                }
                None => {}
            }
            let name = name.clone().unwrap_or_else(|| {
                let mut name = format!("{}_{}", noun(*is_unique), names.join("_"));
                while existing.iter().any(|index| index.name == name) {
                    name.push('_');
                }
                name
            });
            let spec: Vec<u8> = names.into_iter().flat_map(name_bytes).collect();
            Indexes::clone(&self.indexes).declare(&name, spec.into(), *is_unique).await?;
            Ok((name, true))
        })
    }

    /// Declares an index and builds it inside this transaction. Returns whether it is new.
    pub fn create_index<'a>(&'a self, wanted: &'a Definition) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            let (name, is_new) = self.declare(wanted).await?;
            let graph = self.indexes.object().name();
            let mut indexes = Indexes::open(&crate::MODEL, &self.transaction, graph).await?;
            indexes.build_at_once(&name).await.map(|()| is_new)
        })
    }

    /// Returns whether it was there.
    pub fn drop_index<'a>(&'a self, name: &'a str, is_unique: bool) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move {
            if self.indexes.get(name).is_some_and(|index| index.is_unique() != is_unique) {
                let actual = noun(!is_unique).to_uppercase();
                return Err(Error::query_failed(format!("{name:?} needs DROP {actual}")));
            }
            Indexes::clone(&self.indexes).remove(name).await
        })
    }

    pub(crate) async fn maintain_indexes(&self, transitions: &[Transition<'_>]) -> Result<()> {
        let mut changes = self.indexes.changes();
        for stored in self.indexes.maintained() {
            let index = describe(stored)?;
            for &(id, before, after) in transitions {
                changes.add(stored, &row(&index, id, before), &row(&index, id, after))?;
            }
        }
        changes.apply().await
    }

    /// [`Self::seek`] without a scan, unless a seek may find more than one node.
    pub(crate) async fn look_up(
        &self,
        index: &Index,
        seeks: &[Seek],
    ) -> Result<Option<Vec<(usize, NodeId)>>> {
        let is_whole = |seek: &Seek| seek.equal.len() == index.properties.len();
        let stored = self.indexes.get(&index.name).filter(|it| it.is_ready() && it.is_unique());
        let Some(stored) = stored.filter(|_| seeks.iter().all(is_whole)) else { return Ok(None) };
        let key = |(position, seek): (usize, &Seek)| {
            let tuple: Vec<_> = seek.equal.iter().map(index_key::part).collect::<Option<_>>()?;
            Some((position, Interval::of_unique(&tuple).key(self.indexes.space(stored))))
        };
        let (positions, keys): (Vec<_>, _) = seeks.iter().enumerate().filter_map(key).unzip();
        let nodes = self.get(keys, |mut id| take_id(&mut id).map(NodeId)).await?;
        let found = positions.into_iter().zip(nodes);
        Ok(Some(found.filter_map(|(position, node)| Some((position, node?))).collect()))
    }

    pub(crate) fn seek(&self, index: &str, seeks: &[Seek]) -> Result<Walk<(usize, NodeId)>> {
        let index = self.indexes.get(index).filter(|index| index.is_ready());
        let index =
            index.ok_or_else(|| Error::internal("the plan reads an index that is not ready"))?;
        let ranges = seeks.iter().enumerate().filter_map(|(position, seek)| {
            Some((position, self.indexes.range(index, &index_key::interval(seek)?)))
        });
        Ok(Walk::new(&self.transaction, ranges, |position, entry| {
            Ok(Some((position, NodeId(take_id(&mut &entry.value[..])?))))
        }))
    }
}
