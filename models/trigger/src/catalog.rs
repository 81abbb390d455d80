//! The triggers of one object. As stored, they are a format byte and then a JSON array of
//! `[name, definition]`, in the byte order of the names. A definition is kept as it was given.

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::{Kind, Transaction};
use plait_core::{Error, Result};
use plait_document::context_of;
use plait_query::sized;
use plait_value::{Parser, Value};

use crate::definition::Trigger;

const FORMAT: u8 = 1;
const MAX_TRIGGERS: usize = 64;

/// As one transaction sees them.
pub struct Triggers {
    transaction: Transaction,
    object: plait_cluster::Object,
    definitions: Vec<(String, Value)>,
}

pub(crate) fn decode(stored: &[u8]) -> Result<Vec<(String, Value)>> {
    let named = |pair: &Value| match pair.as_array()? {
        [Value::String(name), definition] => Some((name.clone(), definition.clone())),
        _ => None,
    };
    let pairs = stored.strip_prefix(&[FORMAT]).and_then(|text| Parser::stored().parse(text).ok());
    let definitions = pairs.and_then(|pairs| pairs.as_array()?.iter().map(named).collect());
    definitions.ok_or_else(|| Error::corruption("the stored triggers are malformed"))
}

pub(crate) fn encode(definitions: Vec<(String, Value)>) -> Bytes {
    let mut stored = vec![FORMAT];
    let pair = |(name, definition): (String, Value)| Value::Array(vec![name.into(), definition]);
    Value::Array(definitions.into_iter().map(pair).collect()).write_json(&mut stored);
    stored.into()
}

impl Triggers {
    /// `kind` is that of collections or of tables.
    pub fn open(transaction: Transaction, kind: Kind, name: &str) -> BoxFuture<'_, Result<Self>> {
        Box::pin(async move {
            let object = transaction.object(kind, name).await?;
            let definitions = object.triggers().map_or(Ok(Vec::new()), |stored| decode(stored))?;
            Ok(Self { transaction, object, definitions })
        })
    }

    /// Each definition with its `name`, in the order in which they fire.
    pub fn all(&self) -> impl Iterator<Item = (&str, Value)> {
        self.definitions.iter().map(|(name, definition)| (&**name, described(name, definition)))
    }

    pub fn get(&self, name: &str) -> Result<Value> {
        let index = self.find(name).map_err(|_| self.absent(name))?;
        Ok(described(name, &self.definitions[index].1))
    }

    /// Adds or replaces a trigger, and returns what [`Self::get`] then gives.
    pub fn define<'a>(mut self, name: &'a str, json: &'a [u8]) -> BoxFuture<'a, Result<Value>> {
        Box::pin(async move {
            let (transaction, limits) = (&self.transaction, self.transaction.limits());
            limits.check_key("the trigger's name", name.len())?;
            let (definition, trigger) = sized(json.len(), || {
                let definition = Parser::extended(limits).parse(json)?;
                let context = context_of(transaction);
                Trigger::parse(name, definition.clone(), self.object.kind(), &context)
                    .map(|trigger| (definition, trigger))
            })?;
            crate::action::check_writable(transaction, &self.object).await?;
            for step in &trigger.steps {
                step.action.check(transaction).await?;
            }
            let described = described(name, &definition);
            match self.find(name) {
                Ok(index) => self.definitions[index].1 = definition,
                Err(_) if self.definitions.len() >= MAX_TRIGGERS => {
                    return Err(Error::limit_exceeded(format!(
                        "{:?} has {MAX_TRIGGERS} triggers, and can have no more",
                        self.object.name()
                    )));
                }
                Err(index) => self.definitions.insert(index, (name.to_owned(), definition)),
            }
            self.store().await.map(|()| described)
        })
    }

    pub fn remove(mut self, name: &str) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.definitions.remove(self.find(name).map_err(|_| self.absent(name))?);
            self.store().await
        })
    }

    fn find(&self, name: &str) -> Result<usize, usize> {
        self.definitions.binary_search_by(|(other, _)| other.as_str().cmp(name))
    }

    fn absent(&self, name: &str) -> Error {
        Error::not_found(format!("{:?} has no trigger {name:?}", self.object.name()))
    }

    async fn store(self) -> Result<()> {
        let stored = (!self.definitions.is_empty()).then(|| encode(self.definitions));
        let size_bytes = stored.as_ref().map_or(0, Bytes::len);
        self.transaction.limits().check_value("the list of triggers", size_bytes)?;
        self.transaction.define_triggers(&self.object, stored).await
    }
}

fn described(name: &str, definition: &Value) -> Value {
    let mut described = definition.as_object().cloned().unwrap_or_default();
    described.push_front("name", name.into());
    described.into()
}
