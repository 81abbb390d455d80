//! What one transaction of a refresh changes in a view.

use std::collections::BTreeMap;
use std::fmt::Write;

use plait_aggregate::{Incremental, Ledger, Pipeline, operand};
use plait_core::{Limits, Result};
use plait_document::{Context, Document, ID_FIELD, RowKey, View, ViewDefinition};
use plait_query::{Fields, sized};
use plait_value::{Object, Parser};
use sha2::{Digest, Sha256};
use tokio::task::coop::consume_budget;

const MOST_BYTES: usize = 4 << 20;
/// A row's keys, and its entries in a few indexes.
const ROW_OVERHEAD_BYTES: usize = 512;
/// Of a group's key, past which a digest stands for the rest.
const ORDERED_KEY_BYTES: usize = 64;

pub fn pipeline_of(definition: &ViewDefinition, context: Context) -> Result<Pipeline> {
    Pipeline::parse(operand::array(Parser::stored().parse(&definition.pipeline)?)?, context)
}

/// The size at which a delta is written.
pub fn budget_bytes(limits: &Limits) -> usize {
    MOST_BYTES.min(limits.max_transaction_bytes / 4).min(limits.max_query_memory_bytes / 8)
}

#[derive(Default)]
pub struct Delta {
    rows: BTreeMap<RowKey, Option<Document>>,
    groups: BTreeMap<Vec<u8>, Ledger>,
    size_bytes: usize,
}

impl Delta {
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn put(&mut self, row: RowKey, document: Option<Document>) {
        let size = |document: &Option<Document>| {
            ROW_OVERHEAD_BYTES + document.as_ref().map_or(0, Document::size_bytes)
        };
        self.size_bytes += size(&document);
        self.size_bytes -= self.rows.insert(row, document).as_ref().map_or(0, size);
    }

    /// Takes in one change of the source.
    pub fn add(
        &mut self,
        plan: &Incremental,
        [before, after]: [Option<&Document>; 2],
        limits: &Limits,
    ) -> Result<()> {
        let size_bytes = before.iter().chain(&after).map(|document| document.size_bytes()).sum();
        sized(size_bytes, || {
            for (document, sign) in [(before, -1), (after, 1)] {
                let Some(document) = document else { continue };
                if plan.is_grouped() {
                    let grown_bytes = plan.enter(document, sign, &mut self.groups)?;
                    self.size_bytes +=
                        grown_bytes + usize::from(grown_bytes > 0) * ROW_OVERHEAD_BYTES;
                    continue;
                }
                let result = if sign > 0 { plan.result_of_document(document)? } else { None };
                // What is new and gives no result has no row to delete.
                if result.is_some() || sign < 0 {
                    let id = document.select(&Fields::of([ID_FIELD]))?.remove(ID_FIELD);
                    self.put(RowKey::of_source(&id.unwrap_or_default())?, encoded(result, limits)?);
                }
            }
            Ok(())
        })
    }

    /// `plan` is the one that changes were added with, if any were.
    pub async fn write(&self, view: &View, plan: Option<&Incremental>) -> Result<()> {
        let groups = match plan {
            Some(plan) => self.settle_groups(view, plan).await?,
            None => Vec::new(),
        };
        let rows = self.rows.iter().chain(groups.iter().map(|(row, document)| (row, document)));
        let rows = rows.map(|(row, document)| (row, document.as_ref())).collect();
        view.write(rows).await
    }

    /// Stores the groups' new totals, and returns their documents.
    async fn settle_groups(
        &self,
        view: &View,
        plan: &Incremental,
    ) -> Result<Vec<(RowKey, Option<Document>)>> {
        let transaction = view.transaction();
        let rows: Vec<RowKey> = self.groups.keys().map(|key| RowKey::named(name_of(key))).collect();
        let keys: Vec<_> = rows.iter().map(|row| view.totals_key(row)).collect();
        let (stored, mut documents) = (transaction.multi_get(&keys).await?, Vec::new());
        for ((key, stored), change) in keys.into_iter().zip(stored).zip(self.groups.values()) {
            consume_budget().await;
            let mut ledger =
                stored.map_or(Ok(Ledger::default()), |entry| Ledger::decode(&entry.value))?;
            ledger.merge(change)?;
            documents.push(encoded(plan.result_of_group(&ledger)?, transaction.limits())?);
            match ledger.is_empty() {
                true => transaction.delete(key)?,
                false => transaction.put(key, ledger.encode().into())?,
            }
        }
        Ok(rows.into_iter().zip(documents).collect())
    }
}

fn encoded(result: Option<Object>, limits: &Limits) -> Result<Option<Document>> {
    result.map(|result| Document::encode(&result, limits)).transpose()
}

/// Part of the disk format.
fn name_of(group_key: &[u8]) -> String {
    let (head, rest) = group_key.split_at(group_key.len().min(ORDERED_KEY_BYTES));
    let (digest, mut name) = ((!rest.is_empty()).then(|| Sha256::digest(rest)), String::new());
    head.iter().chain(digest.iter().flatten()).for_each(|byte| _ = write!(name, "{byte:02x}"));
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_of_a_group_is_fixed_and_bounded() {
        assert_eq!(name_of(&[1, 255]), "01ff");
        let long = name_of(&[&[0; ORDERED_KEY_BYTES][..], b"abc"].concat());
        assert_eq!(
            long.trim_start_matches('0'),
            "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
        );
    }
}
