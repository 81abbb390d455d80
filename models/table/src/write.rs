//! Writing rows: from mutations to the keys that they change, for either kind of replication.

use plait_cluster::{Key, Level};
use plait_core::{Error, Result, Timestamp};
use plait_value::{Object, Value};
use tokio::task::coop::consume_budget;

use crate::mutation::Change;
use crate::record::Content;
use crate::schema::{Rules, check_name};
use crate::{Address, Bounds, Mutation, Selection, Table, Timing, layout};

/// An error, and the index of the mutation that caused it if one did.
#[derive(Debug)]
pub struct Rejected {
    pub error: Error,
    pub index: Option<usize>,
}

impl From<Error> for Rejected {
    fn from(error: Error) -> Self {
        Self { error, index: None }
    }
}

/// A mutation that fits the table's declaration. Its deletions come before its edits.
pub(crate) struct Plan<'a> {
    pub row: &'a str,
    pub timing: Timing,
    pub deletions: Vec<Deletion>,
    pub edits: Vec<Edit>,
}

pub(crate) struct Deletion {
    pub selection: Selection,
    /// The newest timestamp that it takes; `None` takes all versions.
    pub through: Option<Timestamp>,
}

pub(crate) struct Edit {
    pub key: Key,
    pub rules: Rules,
    /// `None` deletes the cell.
    pub content: Option<Content>,
}

impl Table {
    pub async fn mutate(&self, mutation: &Mutation) -> Result<()> {
        self.mutate_all(std::slice::from_ref(mutation)).await.map_err(|rejected| rejected.error)
    }

    /// Applies the mutations in order. If one does not fit the table, none is applied.
    pub async fn mutate_all(&self, mutations: &[Mutation]) -> Result<(), Rejected> {
        let plans = self.plan_all(mutations).await?;
        if mutations.iter().any(Mutation::sets_a_cell) {
            self.create().await?;
        }
        match &self.leaderless {
            Some(store) => Ok(self.write_leaderless(store, plans).await?),
            None if self.has_triggers() => {
                let rows = mutations.iter().map(|mutation| (&*mutation.row, mutation.timing));
                let watched = self.watch(rows.collect()).await?;
                self.write_consensus(plans).await?;
                Ok(watched.react().await?)
            }
            None => Ok(self.write_consensus(plans).await?),
        }
    }

    pub(crate) async fn plan_all<'a>(
        &self,
        mutations: &'a [Mutation],
    ) -> Result<Vec<Plan<'a>>, Rejected> {
        let (mut plans, mut size_bytes) = (Vec::with_capacity(mutations.len()), 0);
        for (index, mutation) in mutations.iter().enumerate() {
            let plan = self.plan(mutation, &mut size_bytes).await;
            plans.push(plan.map_err(|error| Rejected { error, index: Some(index) })?);
        }
        Ok(plans)
    }

    /// `size_bytes` counts the keys of all plans, which repeat names that a request gives once.
    async fn plan<'a>(&self, mutation: &'a Mutation, size_bytes: &mut usize) -> Result<Plan<'a>> {
        let Mutation { row, timing, .. } = mutation;
        let mut plan = Plan { row, timing: *timing, deletions: Vec::new(), edits: Vec::new() };
        // In a leaderless table, a deletion also hides a later write that has its timestamp.
        let before = |at: Timestamp| Timestamp(at.0.saturating_sub(mutation.sets_a_cell().into()));
        for selection in &mutation.deletions {
            self.require(selection.family.as_deref(), Level::Write)?;
            self.check_selection(selection)?;
            let Bounds { prefix, end, .. } = &selection.slice;
            if [prefix, end].iter().any(|bound| bound.as_deref() == Some("")) {
                return Err(Error::bad_request(
                    "column_prefix or column_end is empty: leave it out to delete without that bound",
                ));
            }
            let (selection, through) = (selection.clone(), timing.timestamp.map(before));
            plan.deletions.push(Deletion { selection, through });
        }
        for (family, changes) in &mutation.families {
            self.require(Some(family), Level::Write)?;
            let rules = self.schema.writable(family)?;
            let scope = layout::family(row, family, rules.epoch);
            for change in changes {
                // A million cells must not keep this thread from its other tasks.
                consume_budget().await;
                let mut edit = |scope: &[u8], column: &str, content: Option<Content>| {
                    let key = self.cell_key(row, &layout::named(scope, column));
                    *size_bytes += key.as_bytes().len();
                    plan.edits.push(Edit { key, rules, content });
                    self.limits().check_transaction(*size_bytes)
                };
                match (&change.super_column, &change.content, rules.family.super_columns) {
                    (None, content, false) => edit(&scope, &change.column, content.clone())?,
                    (Some(group), content, true) => {
                        edit(&layout::named(&scope, group), &change.column, content.clone())?
                    }
                    (None, Some(group), true) => {
                        let scope = layout::named(&scope, &change.column);
                        for (column, value) in self.columns_of(family, change, group)? {
                            check_name("the column's name", &column, self.limits())?;
                            edit(&scope, &column, Content::of(&value))?;
                        }
                    }
                    // Null for a super column deletes all of it. The other case is refused.
                    (_, _, _) => {
                        let (super_column, column) =
                            (change.super_column.clone(), change.column.clone());
                        let selection =
                            Address { family: family.clone(), super_column, column }.selection();
                        self.check_selection(&selection)?;
                        plan.deletions.push(Deletion { selection, through: timing.timestamp });
                    }
                }
            }
        }
        Ok(plan)
    }

    fn columns_of(&self, family: &str, change: &Change, group: &Content) -> Result<Object> {
        match group.to_value(self.limits())? {
            Value::Object(columns) if !columns.is_empty() => Ok(columns),
            _ => Err(Error::bad_request(format!(
                "the family {family:?} has super columns, so {:?} must be an object with at least \
                 one column, or null",
                change.column
            ))),
        }
    }
}
