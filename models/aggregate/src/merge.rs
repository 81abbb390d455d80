//! `$merge`: works out every write first, and then makes them all in the request's transaction.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;
use plait_core::{Error, Result};
use plait_document::{Collection, NewDocument};
use plait_query::{Context, Fields, Filter, ID_FIELD, Path, Projection, key};
use plait_value::{Object, Value};

use crate::codec::{Decoder, encode};
use crate::join::{Variables, any_of};
use crate::operand::{self, Options};
use crate::parse::in_stage;
use crate::rows::{Rows, check_growth};
use crate::session::Session;
use crate::source::Query;
use crate::step::Step;

const BATCH_ROWS: usize = 4096;

pub struct Merge {
    collection: String,
    on: Vec<Path>,
    when_matched: WhenMatched,
    when_not_matched: WhenNotMatched,
    variables: Variables,
}

enum WhenMatched {
    Merge,
    Replace,
    KeepExisting,
    Fail,
    Pipeline(Vec<Projection>),
}

#[derive(Clone, Copy)]
enum WhenNotMatched {
    Insert,
    Discard,
    Fail,
}

/// What a `$merge` changed.
#[derive(Clone, Copy, Debug)]
pub struct Merged {
    pub inserted: usize,
    pub modified: usize,
}

pub struct Writes {
    collection: Collection,
    inserts: Vec<NewDocument>,
    replacements: Vec<NewDocument>,
}

impl Writes {
    pub fn counts(&self) -> Merged {
        Merged { inserted: self.inserts.len(), modified: self.replacements.len() }
    }

    pub async fn apply(self) -> Result<()> {
        self.collection.put_many(&self.replacements).await?;
        self.collection.insert(&self.inserts).await
    }
}

/// The documents to write, encoded, by their values for `on`.
#[derive(Default)]
struct Pending {
    documents: IndexMap<Vec<u8>, Change>,
    size_bytes: usize,
}

struct Change {
    is_new: bool,
    fields: Vec<u8>,
}

impl Merge {
    pub fn parse(operand: Value, context: &Context) -> Result<Self> {
        let mut options = Options::or_short_for("into", operand)?;
        let collection = options.required("into", |into| match into {
            Value::Object(_) => Err(Error::unsupported("only a collection's name is supported")),
            name => operand::text(name),
        })?;
        let on = options.optional("on", Ok)?.unwrap_or(ID_FIELD.into());
        let on = if let Value::Array(paths) = on { paths } else { vec![on] };
        let on = on.into_iter().map(|path| operand::path(path, context.limits()));
        let on = on.collect::<Result<_>>().map_err(|error| error.at("on"))?;
        let named = options.optional("let", operand::object)?;
        let has_variables = named.is_some();
        let mut named = named.unwrap_or_default();
        if named.get("new").is_none() {
            named.push("new", "$$ROOT".into());
        }
        let variables = Variables::parse(Value::Object(named), context)?;
        let inner = variables.declared(context)?;
        let when_matched =
            options.optional("whenMatched", |when| WhenMatched::parse(when, &inner))?;
        let when_matched = when_matched.unwrap_or(WhenMatched::Merge);
        let when_not_matched = options.optional("whenNotMatched", WhenNotMatched::parse)?;
        let when_not_matched = when_not_matched.unwrap_or(WhenNotMatched::Insert);
        options.finish()?;
        if has_variables && !matches!(when_matched, WhenMatched::Pipeline(_)) {
            return Err(Error::bad_request("let needs a pipeline as whenMatched"));
        }
        Ok(Self { collection, on, when_matched, when_not_matched, variables })
    }

    pub fn writes(&self, mut rows: Rows, session: &Session, context: &Context) -> Result<Writes> {
        let collection = session.collection(&self.collection)?;
        let is_on = |paths: &Vec<Path>| {
            paths.iter().all(|path| self.on.contains(path)) && paths.len() == self.on.len()
        };
        if !collection.unique_fields().iter().any(is_on) {
            return Err(failed(format!(
                "{:?} has no unique index on exactly the fields of on",
                self.collection
            )));
        }
        let mut pending = Pending::default();
        loop {
            let (mut batch, mut batch_bytes) = (Vec::new(), 0);
            while batch.len() < BATCH_ROWS
                && batch_bytes <= session.memory_bytes / 2
                && let Some(row) = rows.next().transpose()?
            {
                batch_bytes += row.fields.memory_bytes();
                batch.push(row.fields);
            }
            if batch.is_empty() {
                return pending.into_writes(collection, context);
            }
            self.add_batch(batch, &mut pending, session, context)?;
        }
    }

    fn add_batch(
        &self,
        batch: Vec<Object>,
        pending: &mut Pending,
        session: &Session,
        context: &Context,
    ) -> Result<()> {
        let keys: Vec<_> = batch.iter().map(|new| self.checked_key(new)).collect::<Result<_>>()?;
        let stored = self.stored(&batch, &keys, session, context)?;
        for (new, key) in batch.into_iter().zip(keys) {
            session.check()?;
            // A document without `_id` matches nothing, and gets a key that no other has.
            let key = key.unwrap_or_else(|| {
                key::of(&Value::Array(vec![(pending.documents.len() as i64).into()]))
            });
            let earlier = pending.documents.get(&key);
            let is_new = earlier.map_or(!stored.contains_key(&key), |change| change.is_new);
            let old = match earlier {
                Some(change) => Some(Decoder(&change.fields).object()?),
                None => stored.get(&key).cloned(),
            };
            let written = match (old, self.when_not_matched) {
                (Some(old), _) => self.changed(old, new, context)?,
                (None, WhenNotMatched::Insert) => Some(new),
                (None, WhenNotMatched::Discard) => None,
                (None, WhenNotMatched::Fail) => {
                    return Err(failed(format!("no document has {}", self.show(&new))));
                }
            };
            if let Some(written) = written {
                pending.put(key, Change { is_new, fields: encode(|out| out.object(&written)) });
                context.limits().check_transaction(pending.size_bytes)?;
            }
        }
        Ok(())
    }

    fn key(&self, document: &Object) -> Option<Vec<u8>> {
        let mut key = Vec::new();
        for path in &self.on {
            let value = path.get(document)?;
            if matches!(value, Value::Null | Value::Array(_)) {
                return None;
            }
            key::push(&mut key, value);
        }
        Some(key)
    }

    /// `None` for a document that is to get a new `_id`.
    fn checked_key(&self, new: &Object) -> Result<Option<Vec<u8>>> {
        let is_on_id = matches!(&self.on[..], [path] if path.names() == [ID_FIELD]);
        match self.key(new) {
            None if !is_on_id || new.get(ID_FIELD).is_some() => Err(failed(format!(
                "a field of on is missing, null or an array in a result with {}",
                self.show(new)
            ))),
            key => Ok(key),
        }
    }

    /// The target's documents that have one of `keys`.
    fn stored(
        &self,
        batch: &[Object],
        keys: &[Option<Vec<u8>>],
        session: &Session,
        context: &Context,
    ) -> Result<HashMap<Vec<u8>, Object>> {
        let filter = self.on.iter().try_fold(Filter::default(), |filter, path| {
            let values = batch.iter().filter_map(|new| path.get(new)).cloned();
            any_of(path, values, context).map(|more| filter.and(more))
        })?;
        let query = Query { steps: vec![Step::Match(filter)], ..Query::on(&self.collection, &[]) };
        let wanted: HashSet<_> = keys.iter().flatten().collect();
        let (mut stored, mut size_bytes) = (HashMap::new(), 0);
        for row in query.run(&Fields::all(), session, context)? {
            let fields = row?.fields;
            if let Some(key) = self.key(&fields).filter(|key| wanted.contains(key)) {
                size_bytes += fields.memory_bytes();
                context.limits().check_query_memory(size_bytes)?;
                stored.insert(key, fields);
            }
        }
        Ok(stored)
    }

    /// `None` if `old` stays as it is.
    fn changed(&self, old: Object, new: Object, context: &Context) -> Result<Option<Object>> {
        let mut changed = match &self.when_matched {
            WhenMatched::KeepExisting => return Ok(None),
            WhenMatched::Fail => {
                let detail = format!("$merge: a document with {} exists", self.show(&new));
                return Err(Error::duplicate_key(detail));
            }
            WhenMatched::Replace => new,
            WhenMatched::Merge => {
                old.clone().into_iter().chain(new).collect::<IndexMap<_, _>>().into_iter().collect()
            }
            WhenMatched::Pipeline(stages) => {
                let context = self.variables.bound(&new, context)?;
                stages.iter().try_fold(old.clone(), |document, stage| {
                    let document = stage.apply(document, &context)?;
                    check_growth(&document, context.limits()).map(|()| document)
                })?
            }
        };
        match (old.get(ID_FIELD), changed.get(ID_FIELD)) {
            (Some(id), None) => changed.push_front(ID_FIELD, id.clone()),
            (Some(id), Some(other)) if id != other => {
                return Err(failed(format!("the _id {id} cannot change to {other}")));
            }
            _ => {}
        }
        Ok((changed != old).then_some(changed))
    }

    /// A document's values for `on`.
    fn show(&self, document: &Object) -> String {
        let values =
            self.on.iter().filter_map(|path| Some((path.to_string(), path.get(document)?.clone())));
        format!("{:.200}", Value::Object(values.collect()).to_string())
    }
}

impl WhenMatched {
    fn parse(when: Value, context: &Context) -> Result<Self> {
        let stage = |(number, stage)| {
            let (name, operand) = operand::single(stage, &format!("stage {number}"))?;
            let stage = Projection::parse_stage(&name, operand, context);
            let stage = stage.map_err(|error| in_stage(error, number, &name))?;
            stage.ok_or_else(|| Error::bad_request(format!("{name} does not reshape one document")))
        };
        Ok(match (when.as_str(), &when) {
            (Some("merge"), _) => Self::Merge,
            (Some("replace"), _) => Self::Replace,
            (Some("keepExisting"), _) => Self::KeepExisting,
            (Some("fail"), _) => Self::Fail,
            (_, Value::Array(stages)) => {
                Self::Pipeline((1..).zip(stages.clone()).map(stage).collect::<Result<_>>()?)
            }
            _ => {
                return Err(Error::bad_request(
                    r#"expected "merge", "replace", "keepExisting", "fail" or a pipeline"#,
                ));
            }
        })
    }
}

impl WhenNotMatched {
    fn parse(when: Value) -> Result<Self> {
        match when.as_str() {
            Some("insert") => Ok(Self::Insert),
            Some("discard") => Ok(Self::Discard),
            Some("fail") => Ok(Self::Fail),
            _ => Err(Error::bad_request(r#"expected "insert", "discard" or "fail""#)),
        }
    }
}

impl Pending {
    fn put(&mut self, key: Vec<u8>, change: Change) {
        self.size_bytes += change.fields.len();
        self.size_bytes -= self.documents.insert(key, change).map_or(0, |old| old.fields.len());
    }

    fn into_writes(self, collection: Collection, context: &Context) -> Result<Writes> {
        let mut writes = Writes { collection, inserts: Vec::new(), replacements: Vec::new() };
        for Change { is_new, fields } in self.documents.into_values() {
            let document = NewDocument::new(Decoder(&fields).object()?, context.limits());
            let list = if is_new { &mut writes.inserts } else { &mut writes.replacements };
            list.push(document.map_err(|error| error.at("$merge"))?);
        }
        Ok(writes)
    }
}

fn failed(detail: String) -> Error {
    Error::query_failed(detail).at("$merge")
}
