//! Pushes rows through the steps of a plan.
//!
//! A step gets a batch of rows and gives its own one at a time. They pass the filters and bindings
//! that follow it, and gather into the next step's batch, which runs as soon as it is full. So the
//! reads of a step are shared by a batch, only one batch for each step is in memory, and a LIMIT
//! that is reached stops everything before it.

mod group;
mod join;
mod path;
mod service;
mod sort;

use std::cell::Cell;

use plait_core::Result;

pub(super) use self::join::Table;
use super::expression::{Environment, Value};
use super::grouped::Grouped;
use super::meter::{self, Charge};
use super::plan::{Operand, Operator, Plan, Step};
use super::row::{Flow, Row, Slot, Stop, Term, finished};
use super::source::{Probe, Source, Want};
use super::{HashSet, Remote};

const MOST_BATCH_ROWS: usize = 4096;
/// Where few rows are wanted, batches start this small and then grow.
const FIRST_BATCH_ROWS: usize = 64;
/// The batches of all steps together get this part of the query's memory.
const BATCHES_PER_QUERY_MEMORY: usize = 16;
/// Past this, a LIMIT is no reason to read little at a time.
const MOST_ROWS_OF_FEW: usize = 10_000;

pub(super) type Sink<'a> = &'a mut dyn FnMut(Row) -> Flow;

/// What the consumer of a list of steps needs.
#[derive(Clone, Copy)]
struct Demand<'a> {
    want: Want,
    /// By origin, whether it needs no more rows.
    settled: &'a [Cell<bool>],
}

impl Demand<'_> {
    const ALL: Self = Self { want: Want::All(0), settled: &[] };
    const FEW: Self = Self { want: Want::Few, settled: &[] };

    /// For rows that may yet be dropped, and have origins of their own.
    fn inner(self) -> Demand<'static> {
        if matches!(self.want, Want::All(_)) { Demand::ALL } else { Demand::FEW }
    }
}

struct Runner<'a> {
    source: &'a Source,
    remote: &'a dyn Remote,
    environment: &'a Environment,
    width: usize,
    batch_rows: usize,
}

/// Gives the plan's solutions to `sink`, which may say that it has enough.
pub(super) fn run(
    plan: &Plan,
    source: &Source,
    remote: &dyn Remote,
    want: Want,
    sink: Sink<'_>,
) -> Result<()> {
    let batch_bytes = meter::max_bytes() / BATCHES_PER_QUERY_MEMORY / plan.step_count.max(8);
    let batch_rows = (batch_bytes / Row::size_bytes(plan.width)).clamp(8, MOST_BATCH_ROWS);
    let runner =
        Runner { source, remote, environment: &plan.environment, width: plan.width, batch_rows };
    let demand = Demand { want, settled: &[] };
    finished(runner.steps(&plan.steps, vec![Row::empty(plan.width)], demand, sink))
}

/// Makes each row its own origin, and returns the origins that they had.
fn renumber(rows: &mut [Row]) -> Vec<usize> {
    let numbered = rows.iter_mut().enumerate();
    numbered.map(|(number, row)| std::mem::replace(&mut row.origin, number)).collect()
}

impl Runner<'_> {
    fn steps(
        &self,
        steps: &[Step],
        mut rows: Vec<Row>,
        demand: Demand<'_>,
        sink: Sink<'_>,
    ) -> Flow {
        rows.retain(|row| !demand.settled.get(row.origin).is_some_and(Cell::get));
        if rows.is_empty() {
            return Ok(());
        }
        let is_local = |step: &Step| {
            matches!(step.operator, Operator::Filter(_) | Operator::Bind(..) | Operator::Project(_))
        };
        let first = steps.first().filter(|first| !is_local(first));
        let steps = &steps[usize::from(first.is_some())..];
        let (local, rest) = steps.split_at(steps.iter().take_while(|step| is_local(step)).count());
        let keeps_all = steps.iter().all(|step| matches!(step.operator, Operator::Project(_)));
        let own = if keeps_all { demand } else { Demand { want: demand.inner().want, ..demand } };
        let mut capacity = match demand.want {
            Want::All(_) => self.batch_rows,
            _ => self.batch_rows.min(FIRST_BATCH_ROWS.max(rows.len())),
        };
        let mut batch = Vec::new();
        let mut pass = |mut row: Row| {
            meter::step()?;
            first.inspect(|first| first.rows.update(|rows| rows + 1));
            if !self.apply(local, &mut row)? {
                return Ok(());
            }
            if rest.is_empty() {
                return sink(row);
            }
            batch.push(row);
            // Rows with large terms fill the memory before they fill a batch.
            let is_tight =
                batch.len() % 16 == 0 && meter::held_bytes() > meter::max_bytes() / 8 * 7;
            if batch.len() < capacity && !is_tight {
                return Ok(());
            }
            capacity = self.batch_rows.min(4 * capacity);
            self.steps(rest, std::mem::take(&mut batch), demand, sink)
        };
        match first {
            Some(first) => self.step(&first.operator, rows, own, &mut pass)?,
            None => rows.into_iter().try_for_each(pass)?,
        }
        self.steps(rest, batch, demand, sink)
    }

    /// Runs steps that need only the row. False if they drop it.
    fn apply(&self, steps: &[Step], row: &mut Row) -> Result<bool> {
        self.environment.next_solution();
        for step in steps {
            let is_kept = match &step.operator {
                Operator::Filter(condition) => {
                    condition.evaluate(row, self.environment)?.and_then(|value| value.truth())
                        == Some(true)
                }
                Operator::Bind(slot, expression) => {
                    let value = expression.evaluate(row, self.environment)?;
                    value.is_none_or(|value| row.bind(*slot, &value.into_term()))
                }
                Operator::Project(hidden) => {
                    hidden.iter().for_each(|&slot| row[slot] = None);
                    true
                }
                _ => unreachable!("the step needs a batch"),
            };
            if !is_kept {
                return Ok(false);
            }
            step.rows.update(|rows| rows + 1);
        }
        Ok(true)
    }

    fn step(
        &self,
        operator: &Operator,
        rows: Vec<Row>,
        demand: Demand<'_>,
        sink: Sink<'_>,
    ) -> Flow {
        match operator {
            Operator::Triple { terms, expected_input } => {
                self.triple(terms, *expected_input, &rows, demand.want, sink)
            }
            Operator::Path(path) => self.path(path, &rows, demand.inner().want, sink),
            Operator::Graphs(slot) => self.graphs(*slot, rows, sink),
            Operator::Values { slots, rows: table } => rows.iter().try_for_each(|row| {
                table
                    .iter()
                    .try_for_each(|terms| extend(row, slots.iter().copied().zip(terms), sink))
            }),
            Operator::Service(service) => {
                rows.into_iter().try_for_each(|row| self.service(service, row, sink))
            }
            Operator::Union(branches) => branches
                .iter()
                .try_for_each(|branch| self.steps(branch, rows.clone(), demand, sink)),
            Operator::Optional(inner) => self.optional(inner, rows, demand.inner(), sink),
            Operator::Exists(inner, slot) => {
                let truths = [false, true].map(|holds| Value::Boolean(holds).into_term());
                self.matched(inner, &rows)?.into_iter().zip(rows).try_for_each(
                    |(holds, mut row)| {
                        row[*slot] = Some(truths[usize::from(holds.get())].clone());
                        sink(row)
                    },
                )
            }
            Operator::Minus(inner) => {
                let judged = self.matched(inner, &rows)?.into_iter().zip(rows);
                judged
                    .filter(|(is_matched, _)| !is_matched.get())
                    .try_for_each(|(_, row)| sink(row))
            }
            Operator::HashJoin(join) => self.hash_join(join, rows, demand, sink),
            Operator::Group(grouping) => self.group(grouping, rows, sink),
            Operator::Sort(sorting) => self.sort(sorting, rows, sink),
            Operator::Distinct(inner, slots) => {
                self.distinct(inner, slots, rows, demand.inner(), sink)
            }
            &Operator::Slice { ref inner, start, length } => {
                let end = length.map_or(usize::MAX, |length| length.saturating_add(start));
                self.slice(inner, start..end, rows, demand.inner(), sink)
            }
            Operator::Filter(_) | Operator::Bind(..) | Operator::Project(_) => {
                unreachable!("the step is applied to each row")
            }
        }
    }

    fn triple(
        &self,
        terms: &[Operand; 4],
        expected_input: f64,
        rows: &[Row],
        want: Want,
        sink: Sink<'_>,
    ) -> Flow {
        let probe = |row| terms.each_ref().map(|term| term.get(row).cloned());
        let probes: Grouped<Probe> = rows.iter().map(probe).collect();
        let slots = terms.each_ref().map(Operand::slot);
        let repeats_variable =
            (1..4).any(|at| slots[at].is_some() && slots[..at].contains(&slots[at]));
        let want = match want {
            // A full batch bears out the estimate that more are to come.
            Want::All(_) if rows.len() >= self.batch_rows => {
                Want::All((expected_input.min(1e9) as usize) * probes.keys().len() / rows.len())
            }
            Want::Any if repeats_variable => Want::Few,
            want => want,
        };
        self.source.find(&Vec::from_iter(probes.keys()), want, &mut |probe, quad| {
            probes.members(probe).try_for_each(|member| {
                let mut row = rows[member].clone();
                match (0..4).all(|at| slots[at].is_none_or(|slot| row.bind(slot, &quad[at]))) {
                    true => sink(row),
                    false => Ok(meter::step()?),
                }
            })
        })
    }

    fn graphs(&self, slot: Slot, rows: Vec<Row>, sink: Sink<'_>) -> Flow {
        let given = rows.iter().filter_map(|row| row[slot].clone()).collect();
        let exists = self.source.has_graphs(&given)?;
        for row in rows {
            match row[slot].as_ref().and_then(|name| given.get_index_of(name)) {
                Some(index) if exists[index] => sink(row)?,
                Some(_) => {}
                None => {
                    for name in self.source.named_graphs()? {
                        extend(&row, [(slot, &Some(name.clone()))], sink)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn optional(
        &self,
        inner: &[Step],
        mut rows: Vec<Row>,
        demand: Demand<'_>,
        sink: Sink<'_>,
    ) -> Flow {
        let origins = renumber(&mut rows);
        let mut is_matched = vec![false; rows.len()];
        self.steps(inner, rows.clone(), demand, &mut |mut row| {
            is_matched[row.origin] = true;
            row.origin = origins[row.origin];
            sink(row)
        })?;
        rows.into_iter().filter(|row| !is_matched[row.origin]).try_for_each(|mut row| {
            row.origin = origins[row.origin];
            sink(row)
        })
    }

    /// For each row, whether the steps extend it.
    fn matched(&self, inner: &[Step], rows: &[Row]) -> Result<Vec<Cell<bool>>> {
        let (settled, mut open) = (vec![Cell::new(false); rows.len()], rows.len());
        let mut rows = rows.to_vec();
        renumber(&mut rows);
        finished(self.steps(
            inner,
            rows,
            Demand { want: Want::Any, settled: &settled },
            &mut |row| {
                open -= usize::from(!settled[row.origin].replace(true));
                if open == 0 { Err(Stop::Enough) } else { Ok(()) }
            },
        ))?;
        Ok(settled)
    }

    fn distinct(
        &self,
        inner: &[Step],
        slots: &[Slot],
        rows: Vec<Row>,
        demand: Demand<'_>,
        sink: Sink<'_>,
    ) -> Flow {
        let (mut seen, mut charge) = (HashSet::default(), Charge::default());
        self.steps(inner, rows, demand, &mut |row| {
            if !seen.insert((row.origin, row.terms_at(slots))) {
                return Ok(());
            }
            charge.add(Row::size_bytes(slots.len()))?;
            sink(row)
        })
    }

    fn slice(
        &self,
        inner: &[Step],
        kept: std::ops::Range<usize>,
        rows: Vec<Row>,
        demand: Demand<'_>,
        sink: Sink<'_>,
    ) -> Flow {
        let settled = vec![Cell::new(kept.is_empty()); rows.len()];
        let (mut counts, mut open) = (vec![0; rows.len()], rows.len());
        let want = if kept.end <= MOST_ROWS_OF_FEW { Want::Few } else { demand.want };
        let flow = self.steps(inner, rows, Demand { want, settled: &settled }, &mut |row| {
            let (origin, position) = (row.origin, counts[row.origin]);
            counts[origin] += 1;
            if kept.contains(&position) {
                sink(row)?;
            }
            if counts[origin] == kept.end {
                settled[origin].set(true);
                open -= 1;
            }
            if open == 0 { Err(Stop::Enough) } else { Ok(()) }
        });
        if open == 0 { Ok(()) } else { flow }
    }
}

/// Gives the row with these terms, unless it has others in their slots.
fn extend<'a>(
    row: &Row,
    terms: impl IntoIterator<Item = (Slot, &'a Option<Term>)>,
    sink: Sink<'_>,
) -> Flow {
    let mut row = row.clone();
    match terms
        .into_iter()
        .all(|(slot, term)| term.as_ref().is_none_or(|term| row.bind(slot, term)))
    {
        true => sink(row),
        false => Ok(meter::step()?),
    }
}
