//! openCypher over a [`Store`], in four steps:
//!
//! | Step | Where | From, to |
//! |---|---|---|
//! | parse | `plait-cypher-syntax` | text, a syntax tree |
//! | check | `check` | a syntax tree, a [`query::Checked`] whose variables are numbered slots |
//! | plan | `plan` | that, with the indexes and a few counts, a list of steps |
//! | run | `run` | steps, rows |
//!
//! The first two need no data, and find every error that the text alone can show. A [`Statement`]
//! is their result, and can run any number of times.

mod check;
mod expr;
mod functions;
mod plan;
mod procedures;
mod query;
mod run;
#[cfg(test)]
mod tests;
mod types;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use plait_core::{Error, Limits, Result};
pub use plait_cypher_syntax::ast::{SchemaCommand, Target};
use plait_cypher_syntax::{Class, Reason, ast};
pub use plait_cypher_syntax::{ScriptStatement, Splitter};
use plait_property::{EdgeId, Map, Node, NodeId, Store, Value, json};

type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;
type HashSet<T> = std::collections::HashSet<T, foldhash::fast::RandomState>;

/// Parses and checks one statement.
pub fn prepare(text: &str, limits: &Limits) -> Result<Statement> {
    Ok(Statement(match plait_cypher_syntax::parse(text, limits)? {
        ast::Statement::Schema(command) => Prepared::Schema(command),
        ast::Statement::Query { query, explain } => {
            Prepared::Query { checked: check::check(text, &query)?.into(), explain }
        }
    }))
}

pub struct Statement(Prepared);

enum Prepared {
    Query { checked: Box<query::Checked>, explain: bool },
    Schema(SchemaCommand),
}

impl Statement {
    pub fn is_read_only(&self) -> bool {
        matches!(&self.0, Prepared::Query { checked, explain } if *explain || !checked.writes)
    }

    /// The names of those that it needs.
    pub fn parameters(&self) -> impl Iterator<Item = &str> {
        let parameters = match &self.0 {
            Prepared::Query { checked, .. } => &checked.parameters[..],
            Prepared::Schema(_) => &[],
        };
        parameters.iter().map(|(name, _)| name.as_str())
    }

    /// A command is for the caller to carry out, since it may take several transactions.
    pub fn schema_command(&self) -> Option<&SchemaCommand> {
        match &self.0 {
            Prepared::Schema(command) => Some(command),
            Prepared::Query { .. } => None,
        }
    }

    /// Plans and runs the statement on the calling thread. If it fails, the store may hold some of
    /// its writes, which the caller must roll back.
    pub fn run(&self, store: &mut dyn Store, parameters: &Map, budget: Budget) -> Result<Outcome> {
        let Prepared::Query { checked, explain } = &self.0 else {
            return Err(Error::internal("a schema command cannot be run as a query"));
        };
        let find = |(name, place): &(String, String)| match parameters.get(name.as_str()) {
            Some(value) => Ok(value.clone()),
            None if *explain => Ok(Value::Null),
            None => {
                let message = format!("the parameter ${name} has no value{place}");
                Err(Class::ParameterMissing.refusal(Reason::MissingParameter, message))
            }
        };
        let parameters: Vec<Value> = checked.parameters.iter().map(find).collect::<Result<_>>()?;
        let meter = run::Meter::new(budget);
        let plan = plan::plan(checked, store, &parameters, &meter)?;
        let outcome = if *explain {
            Outcome { plan: Some(plan::explain(checked, &plan)), ..Outcome::default() }
        } else {
            run::run(checked, &plan, store, &parameters, meter)?
        };
        Ok(Outcome { fields: checked.fields.clone(), ..outcome })
    }
}

/// What one run of a statement may use.
#[derive(Clone, Debug)]
pub struct Budget {
    pub limits: Limits,
    pub deadline: Instant,
    /// Set when nobody waits for the result any more.
    pub cancelled: Option<Arc<AtomicBool>>,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub fields: Vec<String>,
    /// Nodes and edges are references here. [`json::Records`] gives what they hold.
    pub rows: Vec<Vec<Value>>,
    pub counters: Counters,
    /// The answer to `EXPLAIN`, in the shape of Neo4j's `queryPlan`.
    pub plan: Option<serde_json::Value>,
    nodes: HashMap<NodeId, Node>,
    edges: HashMap<EdgeId, Map>,
}

impl json::Records for Outcome {
    fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    fn edge(&self, id: EdgeId) -> Option<&Map> {
        self.edges.get(&id)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub nodes_created: u64,
    pub nodes_deleted: u64,
    pub relationships_created: u64,
    pub relationships_deleted: u64,
    /// Properties written or removed.
    pub properties_set: u64,
    pub labels_added: u64,
    pub labels_removed: u64,
}
