//! Cypher's commands that create and drop indexes and constraints.

use std::time::Instant;

use plait_cluster::{Level, Options, Transaction};
use plait_core::{Error, Result};
use plait_cypher::{SchemaCommand, Target};
use plait_graph::{Definition, MODEL};
use plait_index::Build;

use super::Named;
use super::cypher::CypherCounters;

/// `is_alone` says that nothing else shares the transaction, so that others may do the work.
pub async fn carry_out(
    transaction: &Transaction,
    named: &Named,
    command: &SchemaCommand,
    is_alone: bool,
) -> Result<CypherCounters> {
    use SchemaCommand::{CreateConstraint, CreateIndex, DropConstraint, DropIndex};
    // An online build runs in transactions of the server's own.
    transaction.caller().require(MODEL.kind, &named.name, Level::Admin)?;
    let is_unique = matches!(command, CreateConstraint { .. } | DropConstraint { .. });
    let mut counters = CypherCounters::default();
    let (noun, added, removed) = match is_unique {
        true => ("constraint", &mut counters.constraints_added, &mut counters.constraints_removed),
        false => ("index", &mut counters.indexes_added, &mut counters.indexes_removed),
    };
    match command {
        CreateIndex { name, if_not_exists, target, properties }
        | CreateConstraint { name, if_not_exists, target, properties } => {
            let Target::Nodes(label) = target else {
                return Err(Error::unsupported(
                    "indexes and constraints on relationships are not supported",
                ));
            };
            let definition = Definition {
                name: name.clone(),
                label: label.as_str().into(),
                properties: properties.iter().map(|key| key.as_str().into()).collect(),
                is_unique,
                if_not_exists: *if_not_exists,
            };
            *added = match is_alone {
                true => create_online(transaction, named, &definition).await?,
                false => named.open(transaction).await?.create_index(&definition).await?,
            }
            .into();
        }
        DropIndex { name, if_exists } | DropConstraint { name, if_exists } => {
            *removed = named.open(transaction).await?.drop_index(name, is_unique).await?.into();
            if *removed == 0 && !if_exists {
                return Err(Error::not_found(format!("there is no {noun} {name:?}")));
            }
        }
    }
    Ok(counters)
}

/// Builds in short transactions, each with a deadline of its own, while writes go on. The request's
/// own transaction reads nothing, since the schema changes under it.
async fn create_online(request: &Transaction, named: &Named, wanted: &Definition) -> Result<bool> {
    let node = &named.server.node;
    let timeout = request.deadline().saturating_duration_since(Instant::now());
    let options = || Options::new(Instant::now() + timeout);
    let declare =
        |transaction| async move { named.open(&transaction).await?.declare(wanted).await };
    let ((index, is_new), _) = node.run(options(), declare).await?;
    let built = Build::complete(&MODEL, &named.name, &index, |build| async move {
        Ok(node.run(options(), |transaction| build.step(transaction)).await?.0)
    });
    let built = built.await;
    request.set_deadline(Instant::now() + timeout);
    built.map(|()| is_new)
}
