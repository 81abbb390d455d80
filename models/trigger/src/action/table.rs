//! Reading and writing rows.

use plait_aggregate::operand::{self, Options};
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_query::Expression;
use plait_table::{Address, Increment, Mutation, Selection, Table, Timing};
use plait_value::Value;

use super::{Event, required_text, text_of};
use crate::definition::Scope;

pub struct OnTable {
    key: Expression,
    operation: Operation,
}

enum Operation {
    Lookup { field: String },
    Update { cells: Expression },
    Delete,
    Increment { cell: Address, by: Option<Expression>, min: Option<i64>, max: Option<i64> },
}

fn integer(value: Value) -> Result<i64> {
    value.as_whole_number().ok_or_else(|| operand::expected("an integer", &value))
}

impl OnTable {
    pub fn parse(verb: &str, options: &mut Options, scope: &mut Scope) -> Result<Self> {
        let key = options.required("key", |key| scope.expression(key))?;
        let operation = match verb {
            "lookup" => {
                Operation::Lookup { field: options.required("as", |name| scope.add(name))? }
            }
            "update" => {
                Operation::Update { cells: options.required("cells", |it| scope.expression(it))? }
            }
            "delete" => Operation::Delete,
            "increment" => Operation::Increment {
                cell: Address {
                    family: options.required("family", operand::text)?,
                    super_column: options.optional("super_column", operand::text)?,
                    column: options.required("column", operand::text)?,
                },
                by: options.optional("by", |by| scope.expression(by))?,
                min: options.optional("min", integer)?,
                max: options.optional("max", integer)?,
            },
            _ => {
                return Err(Error::bad_request(
                    "it needs a collection: a row comes with its first update",
                ));
            }
        };
        Ok(Self { key, operation })
    }

    pub fn writes(&self) -> bool {
        !matches!(self.operation, Operation::Lookup { .. })
    }

    pub async fn run(
        &self,
        name: &str,
        event: &mut Event,
        transaction: &Transaction,
    ) -> Result<()> {
        let table = Table::open(transaction, name).await?;
        table.require_consensus("a trigger")?;
        let (key, limits) = (event.value(&self.key)?, transaction.limits());
        let row = || required_text("the row key", &key);
        match &self.operation {
            Operation::Lookup { field } => {
                let rows = table.rows_as_values(&Vec::from_iter(text_of(&key))).await?;
                event.add(field, rows.into_iter().next().flatten());
                Ok(())
            }
            Operation::Update { cells } => {
                let mut mutation = Mutation::new(row()?, Timing::default(), limits)?;
                mutation.set_json(&event.value(cells)?.to_json(), limits)?;
                table.mutate(&mutation).await
            }
            Operation::Delete => {
                let mut mutation = Mutation::new(row()?, Timing::default(), limits)?;
                mutation.delete(Selection::default());
                table.mutate(&mutation).await
            }
            Operation::Increment { cell, by, min, max } => {
                let by = by.as_ref().map_or(Ok(1), |by| integer(event.value(by)?));
                let by = by.map_err(|error| error.at("by"))?;
                table
                    .increment(&row()?, cell, Increment { by, min: *min, max: *max })
                    .await
                    .map(drop)
            }
        }
    }
}
