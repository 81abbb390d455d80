//! `MERGE`: each row matches the pattern, or else creates it, and sees what earlier rows did.
//!
//! Where rows are independent, a batch is searched for at once, and of the rows that find nothing
//! the first with each key creates for all. Otherwise rows go one at a time. The search is guarded,
//! so of two transactions that both find nothing only one commits, at any isolation level.

use plait_core::{ErrorKind, Result};
use plait_cypher_syntax::{Class, Reason};
use plait_property::Value;

use super::apply::Inner;
use super::gather::{Groups, first_rows};
use super::{Batch, Context};
use crate::expr::Slot;
use crate::plan::Program;
use crate::query::Merge;

/// Rows of the pattern's new variables, and the input row of each.
#[derive(Default)]
struct Matches {
    batch: Batch,
    origins: Vec<usize>,
}

impl Context<'_> {
    pub(super) fn merge(
        &mut self,
        merge: &Merge,
        search: &Program,
        input: &mut Batch,
    ) -> Result<Batch> {
        for (key, slot) in &merge.values {
            let is_void =
                |it: &Value| it.is_null() || matches!(it, Value::Float(it) if it.is_nan());
            if (0..input.len()).any(|row| is_void(input.get(*slot, row))) {
                let message = format!("cannot merge on `{key}`, since null and NaN equal nothing");
                return Err(Class::SemanticError.failure(Reason::MergeReadOwnWrites, message));
            }
        }
        let rows: Vec<usize> = (0..input.len()).collect();
        let mut output = Batch::default();
        let together = merge.rows_are_independent && self.maps_keep_the_values(merge, input)?;
        for rows in rows.chunks(if together { rows.len() } else { 1 }) {
            self.records.flush()?;
            self.records.store.guard(true);
            let matches = self.search(search, input, rows);
            self.records.store.guard(false);
            output.append(self.merge_rows(merge, input, rows, matches?)?);
            self.meter.check_room(output.shallow_bytes())?;
        }
        Ok(output)
    }

    /// Whether no `ON CREATE SET n = row` or the like changes a value that is merged on.
    fn maps_keep_the_values(&mut self, merge: &Merge, input: &mut Batch) -> Result<bool> {
        let changes = merge.on_create.iter().chain(&merge.on_match);
        for (map, keeps_others) in changes.filter_map(|change| change.given_map(&merge.creation)) {
            let maps = match self.column(map, input) {
                // The row may not come to this change.
                Err(error) if error.kind == ErrorKind::QueryFailed => return Ok(false),
                maps => maps?,
            };
            let keeps = |(row, map): (usize, &Value)| {
                let Value::Map(map) = map else { return false };
                let mut values =
                    merge.values.iter().map(|(key, it)| (map.get(key), input.get(*it, row)));
                values.all(|(new, old)| new.map_or(keeps_others, |new| new == old))
            };
            if !maps.iter().enumerate().all(keeps) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn search(&mut self, search: &Program, input: &Batch, rows: &[usize]) -> Result<Matches> {
        let (mut inner, mut matches) = (Inner::new(self, search, input, rows), Matches::default());
        while let Some(found) = inner.next(self)? {
            matches.origins.extend((0..found.len()).map(|row| inner.origin(&found, row)));
            matches.batch.append(found);
            self.meter.check_room(2 * matches.batch.shallow_bytes())?;
        }
        Ok(matches)
    }

    fn merge_rows(
        &mut self,
        merge: &Merge,
        input: &Batch,
        rows: &[usize],
        mut matches: Matches,
    ) -> Result<Batch> {
        let is_unmatched = |row: &usize| matches.origins.binary_search(row).is_err();
        let unmatched: Vec<usize> = rows.iter().copied().filter(is_unmatched).collect();
        let mut is_created = vec![false; matches.origins.len() + unmatched.len()];
        if !unmatched.is_empty() {
            let key: Vec<Slot> =
                merge.values.iter().map(|it| it.1).chain(merge.anchors.clone()).collect();
            let lacking = input.select(&unmatched, &[]);
            let groups = Groups::new(&key, &self.meter).assign(&lacking)?;
            let creators = first_rows(&groups, 0);
            let mut created = lacking.select(&creators, &[]);
            self.create(&merge.creation, &mut created)?;
            creators.iter().for_each(|row| is_created[matches.origins.len() + row] = true);
            matches.batch.append(created.select(&groups, &[]));
            matches.origins.extend(unmatched);
        }
        let mut order: Vec<usize> = (0..matches.origins.len()).collect();
        order.sort_by_key(|&row| matches.origins[row]);
        let origins: Vec<usize> = order.iter().map(|&row| matches.origins[row]).collect();
        let mut output = input.select(&origins, &[]);
        let column = |slot| order.iter().map(|&row| matches.batch.get(slot, row).clone()).collect();
        output.add_all(merge.creation.slots().map(|slot| (slot, column(slot))));
        for (slot, path) in &merge.paths {
            self.column(path, &mut output).map(|values| output.set(*slot, values))?;
        }
        let changes_of = |row: usize| match is_created[order[row]] {
            true => &merge.on_create[..],
            false => &merge.on_match[..],
        };
        self.change_all(&mut output, &changes_of)?;
        Ok(output)
    }
}
