//! Defining, describing and dropping views.

use futures::future::BoxFuture;
use plait_aggregate::Pipeline;
use plait_aggregate::operand::{self, Options};
use plait_cluster::{Level, Transaction};
use plait_core::{Error, Result};
use plait_document::{MODEL, View, ViewDefinition, context_of};
use plait_query::sized;
use plait_value::{Object, Parser, Value};

use crate::notes::{FAILURE, RECORD, Record};

/// A view is refreshed twice in this time, even if only its timestamp moves.
const LEAST_STALENESS_MS: usize = 100;

/// Returns whether the view is new. Of one that exists, only the staleness can change.
pub fn define<'a>(
    transaction: &'a Transaction,
    name: &'a str,
    json: &'a [u8],
) -> BoxFuture<'a, Result<bool>> {
    Box::pin(async move {
        transaction.caller().require(MODEL.kind, name, Level::Admin)?;
        let mut definition = sized(json.len(), || parse(json, transaction))?;
        check_sources(transaction, name, &definition).await?;
        let present = View::open(transaction, name).await?;
        if let Some(present) = present.as_ref().map(View::definition) {
            if (&present.source, &present.pipeline) != (&definition.source, &definition.pipeline) {
                return Err(Error::constraint_violated(format!(
                    "a different view is named {name:?}: drop it first, or choose another name"
                )));
            }
            definition.created = present.created;
        } else if transaction.exists(&transaction.object(MODEL.kind, name).await?).await? {
            return Err(Error::constraint_violated(format!(
                "a collection is named {name:?}, and views share their names with collections"
            )));
        }
        View::define(transaction, name, definition).await.map(|()| present.is_none())
    })
}

fn parse(json: &[u8], transaction: &Transaction) -> Result<ViewDefinition> {
    let mut options = Options::of(Parser::extended(transaction.limits()).envelope(2).parse(json)?)?;
    let source = options.required("collection", operand::text)?;
    let stages = options.required("pipeline", operand::array)?;
    let staleness = options.optional("max_staleness_ms", |staleness| match staleness {
        Value::Null => Ok(None),
        staleness => operand::whole_number(staleness, LEAST_STALENESS_MS).map(Some),
    })?;
    options.finish()?;
    let (text, pipeline) =
        (Value::Array(stages.clone()), Pipeline::parse(stages, context_of(transaction))?);
    if let Some(part) = pipeline.writes().then_some("$merge").or_else(|| volatile_part(&text)) {
        return Err(Error::unsupported(format!(
            "a view's pipeline cannot have {part}: its result must follow from the data alone"
        )));
    }
    let mut reads = vec![(MODEL.kind, source.clone())];
    reads.extend(pipeline.joined().iter().cloned());
    reads.sort_by(|left, right| (left.0.0, &left.1).cmp(&(right.0.0, &right.1)));
    reads.dedup();
    Ok(ViewDefinition {
        source,
        pipeline: text.to_json().into(),
        reads,
        max_staleness_ms: staleness.flatten().map(|staleness| staleness as u64),
        created: transaction.snapshot(),
    })
}

fn volatile_part(pipeline: &Value) -> Option<&'static str> {
    match pipeline {
        Value::String(text) if text.split('.').next() == Some("$$NOW") => Some("$$NOW"),
        Value::Array(items) => items.iter().find_map(volatile_part),
        Value::Object(fields) => fields.iter().find_map(|(name, value)| match name {
            "$literal" | "$const" => None,
            _ => volatile_part(value),
        }),
        _ => None,
    }
}

/// What a view reads must have one state at each timestamp, and be all that it depends on.
pub(crate) async fn check_sources(
    transaction: &Transaction,
    name: &str,
    definition: &ViewDefinition,
) -> Result<()> {
    for &(kind, ref source) in &definition.reads {
        transaction.caller().require(kind, source, Level::Read)?;
        let is_view = kind == MODEL.kind
            && (source == name || View::open(transaction, source).await?.is_some());
        if is_view || transaction.object(kind, source).await?.is_leaderless() {
            return Err(Error::unsupported(format!(
                "a view cannot read {source:?}, which is {}",
                if is_view { "a view" } else { "leaderless" }
            )));
        }
    }
    Ok(())
}

/// The view, or `not_found`.
pub async fn require(transaction: &Transaction, name: &str) -> Result<View> {
    let view = View::open(transaction, name).await?;
    view.ok_or_else(|| Error::not_found(format!("there is no view {name:?}")))
}

pub fn remove<'a>(transaction: &'a Transaction, name: &'a str) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        transaction.caller().require(MODEL.kind, name, Level::Admin)?;
        let view = require(transaction, name).await?;
        transaction.drop_object(view.indexes().object()).await.map(drop)
    })
}

/// Its definition and its state.
pub fn describe(view: &View) -> BoxFuture<'_, Result<Value>> {
    Box::pin(async move {
        view.check_rights()?;
        let definition = view.definition();
        let number =
            |number: Option<u64>| number.map_or(Value::Null, |it| Value::Integer(it as i64));
        let record: Record = RECORD.get(view).await?.unwrap_or_default();
        let fields = [
            ("name", view.indexes().object().name().into()),
            ("collection", definition.source.as_str().into()),
            ("pipeline", Parser::stored().parse(&definition.pipeline)?),
            ("max_staleness_ms", number(definition.max_staleness_ms)),
            ("timestamp", number(view.timestamp().await?.map(|timestamp| timestamp.0))),
            ("incremental", record.is_incremental.into()),
            ("full_refreshes", number(Some(record.rebuilds))),
            ("error", FAILURE.get(view).await?.map_or(Value::Null, Value::String)),
        ];
        Ok(Object::from_iter(fields.map(|(name, value)| (name.to_owned(), value))).into())
    })
}
