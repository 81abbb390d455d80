//! A Cypher statement, which gets the event's values as parameters.

use std::sync::Arc;

use plait_aggregate::operand::{self, Options};
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_cypher::{Budget, Statement};
use plait_graph::{Graph, Ids};
use plait_property::temporal::Kind;
use plait_property::{Map, Temporal, json};
use plait_query::Expression;
use plait_value::Value;

use super::{Event, time_text};
use crate::definition::Scope;

pub struct Cypher {
    statement: Arc<Statement>,
    parameters: Vec<(String, Expression)>,
}

impl Cypher {
    pub fn parse(options: &mut Options, scope: &Scope) -> Result<Self> {
        let parameters = options.optional("parameters", |named| scope.expressions(named))?;
        let parameters = parameters.unwrap_or_default();
        let statement = options.required("statement", |text| {
            let statement = plait_cypher::prepare(&operand::text(text)?, scope.context.limits())?;
            if statement.is_read_only() || statement.schema_command().is_some() {
                return Err(Error::bad_request("it must write nodes or relationships"));
            }
            let is_given = |name: &&str| parameters.iter().any(|(given, _)| given == name);
            if let Some(name) = statement.parameters().find(|name| !is_given(name)) {
                return Err(Error::bad_request(format!("${name} is not among the parameters")));
            }
            Ok(statement)
        })?;
        Ok(Self { statement: statement.into(), parameters })
    }

    pub async fn run(
        &self,
        name: &str,
        event: &mut Event,
        transaction: &Transaction,
        ids: &Ids,
    ) -> Result<()> {
        let mut parameters = Map::new();
        for (name, expression) in &self.parameters {
            let value = convert(event.value(expression)?).map_err(|error| error.at(name))?;
            parameters.insert(name.as_str().into(), value);
        }
        let (limits, deadline) = (*transaction.limits(), transaction.deadline());
        let (graph, statement) =
            (Graph::open(transaction, name, ids).await?, self.statement.clone());
        let work = graph.run(move |store, cancelled| {
            let budget = Budget { limits, deadline, cancelled: Some(cancelled) };
            statement.run(store, &parameters, budget).map(drop)
        });
        work.await
    }
}

fn convert(value: Value) -> Result<plait_property::Value> {
    Ok(match value {
        Value::Array(items) => items.into_iter().map(convert).collect::<Result<Vec<_>>>()?.into(),
        Value::Object(fields) => {
            let entry = |(name, value): (String, Value)| Ok((name.into(), convert(value)?));
            fields.into_iter().map(entry).collect::<Result<Map>>()?.into()
        }
        Value::ObjectId(id) => id.to_string().into(),
        Value::Date(since_1970_ms) => {
            Temporal::parse(Kind::DateTime, &time_text(since_1970_ms)?)?.into()
        }
        other => json::read(other)?,
    })
}
