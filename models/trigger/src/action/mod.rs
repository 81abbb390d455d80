//! What a trigger does.

mod collection;
mod event;
mod graph;
mod rdf;
mod table;

use futures::future::BoxFuture;
use plait_aggregate::operand::{self, Options};
use plait_cluster::{Kind, Level, Transaction};
use plait_core::{Error, Result};
use plait_document::View;
use plait_graph::Ids;
use plait_query::{Expression, ID_FIELD};
use plait_value::{Object, Value};

use self::collection::OnCollection;
pub use self::event::Event;
use self::graph::Cypher;
use self::rdf::Sparql;
use self::table::OnTable;
use crate::definition::Scope;

const VERBS: [&str; 9] =
    ["reject", "set", "lookup", "insert", "update", "delete", "increment", "cypher", "sparql"];
const MAX_MESSAGE_CHARACTERS: usize = 1000;

pub enum Action {
    Reject(Expression),
    Set(Vec<(String, Expression)>),
    Collection(String, Box<OnCollection>),
    Table(String, Box<OnTable>),
    Cypher(String, Cypher),
    Sparql(String, Sparql),
}

impl Action {
    /// `kind` is that of the trigger's own object.
    pub fn parse(mut options: Options, kind: Kind, scope: &mut Scope) -> Result<Self> {
        let mut actions = Vec::new();
        for verb in VERBS {
            actions.extend(options.optional(verb, |operand| Self::of(verb, operand, kind, scope))?);
        }
        let choose = || format!("an action has one of {}", VERBS.join(", "));
        options.finish().map_err(|error| Error::bad_request(format!("{error}: {}", choose())))?;
        let action = actions.pop().filter(|_| actions.is_empty());
        action.ok_or_else(|| Error::bad_request(format!("{}; for several, give a list", choose())))
    }

    fn of(verb: &str, operand: Value, kind: Kind, scope: &mut Scope) -> Result<Self> {
        match verb {
            "reject" => return scope.expression(operand).map(Self::Reject),
            "set" => return Self::set(operand, kind, scope),
            _ => {}
        }
        let mut options = Options::of(operand)?;
        let action = match verb {
            "cypher" => {
                let graph = options.required("graph", operand::text)?;
                Self::Cypher(graph, Cypher::parse(&mut options, scope)?)
            }
            "sparql" => {
                let dataset = options.required("dataset", operand::text)?;
                Self::Sparql(dataset, Sparql::parse(&mut options, scope)?)
            }
            _ => match options.optional("table", operand::text)? {
                Some(table) => {
                    Self::Table(table, OnTable::parse(verb, &mut options, scope)?.into())
                }
                None => {
                    let name = options.optional("collection", operand::text)?;
                    let name = name
                        .ok_or_else(|| Error::bad_request(r#"name a "collection" or a "table""#))?;
                    Self::Collection(name, OnCollection::parse(verb, &mut options, scope)?.into())
                }
            },
        };
        options.finish().map(|()| action)
    }

    fn set(paths: Value, kind: Kind, scope: &Scope) -> Result<Self> {
        let paths = scope.expressions(paths)?;
        for (path, _) in &paths {
            if kind == plait_table::KIND && !path.starts_with("cells.") {
                return Err(Error::bad_request(format!(
                    "{path:?} is no cell: a row's paths are like cells.family.column"
                )));
            }
            if path.split('.').next() == Some(ID_FIELD) {
                return Err(Error::bad_request("a trigger cannot change _id"));
            }
        }
        let sample = paths.iter().map(|(path, _)| (path.clone(), Value::Null)).collect();
        event::update_of(sample, Object::new(), scope.context).map(|_| Self::Set(paths))
    }

    /// The other object that it touches, and whether it writes there.
    fn target(&self) -> Option<(Kind, &str, bool)> {
        Some(match self {
            Self::Reject(_) | Self::Set(_) => return None,
            Self::Collection(name, action) => (plait_document::MODEL.kind, name, action.writes()),
            Self::Table(name, action) => (plait_table::KIND, name, action.writes()),
            Self::Cypher(name, _) => (plait_graph::MODEL.kind, name, true),
            Self::Sparql(name, _) => (plait_rdf::KIND, name, true),
        })
    }

    /// Refuses a definition that could never run, or that reaches beyond its author's rights.
    pub async fn check(&self, transaction: &Transaction) -> Result<()> {
        let Some((kind, name, writes)) = self.target() else { return Ok(()) };
        transaction.caller().require(
            kind,
            name,
            if writes { Level::Write } else { Level::Read },
        )?;
        let object = transaction.object(kind, name).await?;
        if writes || object.is_leaderless() {
            check_writable(transaction, &object).await?;
        }
        match self {
            Self::Sparql(_, sparql) => sparql.check(transaction).await,
            _ => Ok(()),
        }
    }

    /// Each is boxed, so that a level of a cascade holds only the future that it runs.
    pub fn run<'a>(
        &'a self,
        event: &'a mut Event,
        transaction: &'a Transaction,
        graph_ids: &'a Ids,
    ) -> BoxFuture<'a, Result<()>> {
        match self {
            Self::Reject(message) => Box::pin(async { Err(rejection(event.value(message)?)) }),
            Self::Set(paths) => Box::pin(async { event.set(paths) }),
            Self::Collection(name, action) => Box::pin(action.run(name, event, transaction)),
            Self::Table(name, action) => Box::pin(action.run(name, event, transaction)),
            Self::Cypher(name, cypher) => Box::pin(cypher.run(name, event, transaction, graph_ids)),
            Self::Sparql(name, sparql) => Box::pin(sparql.run(name, event, transaction)),
        }
    }
}

/// Refuses an object whose writes cannot share a transaction with a trigger.
pub async fn check_writable(
    transaction: &Transaction,
    object: &plait_cluster::Object,
) -> Result<()> {
    if object.is_leaderless() {
        return Err(Error::unsupported(format!(
            "a trigger needs a table with \"replication\": \"consensus\", and {:?} is leaderless",
            object.name()
        )));
    }
    let is_collection = object.kind() == plait_document::MODEL.kind;
    if is_collection && View::open(transaction, object.name()).await?.is_some() {
        return Err(Error::unsupported(format!(
            "{:?} is a materialized view, which can neither have triggers nor be written by one",
            object.name()
        )));
    }
    Ok(())
}

fn rejection(message: Value) -> Error {
    let message = message.as_str().map_or_else(|| message.to_string(), str::to_owned);
    Error::constraint_violated(format!("{message:.MAX_MESSAGE_CHARACTERS$}"))
}

/// The text of a value that could be an `_id`.
fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::ObjectId(id) => Some(id.to_string()),
        _ => None,
    }
}

fn required_text(what: &str, value: &Value) -> Result<String> {
    text_of(value).ok_or_else(|| {
        let found = value.type_name();
        Error::query_failed(format!(
            "{what} must be a string, an integer or an ObjectId, not {found}"
        ))
    })
}

/// In the form of RFC 3339, which both `xsd:dateTime` and Cypher read.
fn time_text(since_1970_ms: i64) -> Result<String> {
    let time = jiff::Timestamp::from_millisecond(since_1970_ms);
    time.map(|time| time.to_string()).map_err(|_| Error::query_failed("the date is out of range"))
}
