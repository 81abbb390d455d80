//! Reads a collection for a pipeline, and leaves as much of the work as it can to the shards.
//!
//! | The leading `$match` is served by | Then comes | The shards send |
//! |---|---|---|
//! | a scan | `$group` | partial groups |
//! | a scan | `$sort` | the rows with their sort keys; under a `$limit`, only their best |
//! | a scan | anything else | the rows after the leading steps, in key order |
//! | ids or an index | anything | the matching documents |

use plait_cluster::{Direction, Program, Range};
use plait_core::Result;
use plait_document::{Collection, Plan};
use plait_index::ORDERED_BYTES;
use plait_query::{Context, Fields, Filter, Sort};
use plait_value::Value;

use crate::group::Grouping;
use crate::rows::{Rows, rows_from};
use crate::run::{facet_row, run};
use crate::session::{Read, Session};
use crate::shard::Head;
use crate::sort::{SortStage, Sorting};
use crate::stage::{Stage, fields_for};
use crate::step::{Step, through};

/// Past this many rows, fetching each through an index costs more than a top-k scan is likely to.
const MAX_ROWS_BY_INDEX: usize = 10_000;
/// The same, for the rows that tie with the last one wanted.
const MAX_TIES: usize = 1000;

/// A mapped scan takes a round trip for each range, and the collection's own reader batches them.
const FEW_RANGES: usize = 4;

/// `steps` and then `stages`, on one collection.
pub struct Query<'a> {
    pub collection: &'a str,
    pub steps: Vec<Step>,
    pub stages: &'a [Stage],
}

/// A query whose head is split off.
pub struct Planned<'a> {
    name: &'a str,
    collection: Collection,
    plan: Plan,
    head: Head,
    rest: &'a [Stage],
    session: &'a Session,
}

impl<'a> Query<'a> {
    pub fn on(collection: &'a str, stages: &'a [Stage]) -> Self {
        Self { collection, steps: Vec::new(), stages }
    }

    /// The results have at least the `wanted` fields.
    pub fn run(self, wanted: &Fields, session: &'a Session, context: &Context) -> Result<Rows<'a>> {
        self.plan(wanted, session, context)?.rows()
    }

    pub fn plan(
        self,
        wanted: &Fields,
        session: &'a Session,
        context: &Context,
    ) -> Result<Planned<'a>> {
        let leading = self.stages.iter().map_while(Stage::as_step);
        let rest = &self.stages[leading.clone().count()..];
        let (mut filter, mut steps) = (Filter::default(), Vec::new());
        for step in self.steps.into_iter().chain(leading.cloned()) {
            match step {
                Step::Match(more) if steps.is_empty() => filter = filter.and(more),
                step => steps.push(step),
            }
        }
        let after_steps = fields_for(rest, wanted);
        let fields = steps.iter().rev().fold(after_steps, |wanted, step| step.fields_for(&wanted));
        let collection = session.collection(self.collection)?;
        let plan = session.wait(collection.choose(&filter, &Sort::default(), None))?;
        let head = Head { filter, fields, steps, context: context.clone() };
        Ok(Planned { name: self.collection, collection, plan, head, rest, session })
    }
}

impl<'a> Planned<'a> {
    /// Whether the results come in the order of their places, each from one stored document.
    pub fn is_resumable(&self) -> bool {
        self.plan.ranges().is_some_and(|ranges| ranges.len() <= FEW_RANGES)
            && self.rest.iter().all(Stage::is_per_row)
    }

    /// The results of a resumable query that come after the one at `place`.
    pub fn rows_after(self, place: Vec<u8>) -> Result<Rows<'a>> {
        let suffix = plait_core::ordered::take(&mut place.as_slice()).unwrap_or_default();
        let ranges = self.plan.ranges().into_iter().flatten();
        let rows = self.scanned(ranges.map(|range| range.start(&suffix)).collect());
        let rows = run(self.rest, rows, self.session, &self.head.context)?;
        Ok(Box::new(rows.skip_while(move |row| row.as_ref().is_ok_and(|row| row.place <= place))))
    }

    pub fn rows(self) -> Result<Rows<'a>> {
        let (session, context) = (self.session, &self.head.context);
        let (scratch, memory_bytes) = (session.scratch.clone(), session.memory_bytes);
        if let [Stage::Sort(stage), rest @ ..] = self.rest
            && let Some(rows) = self.top_by_index(stage)?
        {
            return run(rest, rows, session, context);
        }
        let (rows, rest) = match (self.plan.ranges(), self.rest) {
            (Some(_), [Stage::Facet(facets), rest @ ..]) => {
                (facet_row(facets, context, |stages| self.facet(stages))?, rest)
            }
            (Some(ranges), [Stage::Group(group), rest @ ..]) => {
                let mut grouping = Grouping::new(group, context, scratch, memory_bytes);
                self.fold(&ranges, &self.head.group_program(group), |part| grouping.merge(part))?;
                (session.watched(grouping.finish()?), rest)
            }
            (Some(ranges), [Stage::Sort(stage), rest @ ..]) => {
                let mut sorting = Sorting::new(stage, scratch, memory_bytes);
                self.fold(&ranges, &self.head.sort_program(stage), |part| sorting.merge(part))?;
                (session.watched(sorting.finish()?), rest)
            }
            (Some(ranges), rest) if ranges.len() <= FEW_RANGES => (self.scanned(ranges), rest),
            (_, rest) => {
                (through(self.head.steps.clone(), self.fetched(&self.plan), context), rest)
            }
        };
        run(rest, rows, session, context)
    }

    /// A facet is a query of its own: scanning again moves less than sending every row would.
    fn facet(&self, stages: &'a [Stage]) -> Result<Rows<'a>> {
        let Head { filter, steps, context, .. } = self.head.clone();
        let steps = [Step::Match(filter)].into_iter().chain(steps).collect();
        Query { collection: self.name, steps, stages }.run(&Fields::all(), self.session, &context)
    }

    fn fold(
        &self,
        ranges: &[Range],
        program: &Program,
        mut merge: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.note(&self.plan, self.head.steps.iter().map(Step::name).chain([self.rest[0].name()]));
        let mut partials = self.session.transaction.fold(ranges, program)?;
        while let Some(partial) = self.session.wait(partials.next())? {
            merge(&partial)?;
        }
        Ok(())
    }

    fn scanned(&self, ranges: Vec<Range>) -> Rows<'a> {
        // An `$unwind` multiplies what is sent, unless a later step thins it out.
        let mut head = self.head.clone();
        let last = head.steps.iter().rposition(|step| !matches!(step, Step::Unwind(_)));
        let unwinds = head.steps.split_off(last.map_or(0, |last| last + 1));
        self.note(&self.plan, head.steps.iter().map(Step::name));

        let (session, program) = (self.session, head.map_program());
        let (mut ranges, mut scan) = (ranges.into_iter(), None);
        let mut rows: Rows = Box::new(std::iter::empty());
        let scanned = rows_from(move || {
            loop {
                if let Some(row) = rows.next() {
                    return row.map(Some);
                }
                let current = match &mut scan {
                    Some(current) => current,
                    None => {
                        let Some(range) = ranges.next() else { return Ok(None) };
                        let transaction = &session.transaction;
                        scan.insert(transaction.scan_mapped(range, Direction::Forward, &program)?)
                    }
                };
                match session.wait(current.next())? {
                    Some(entry) => rows = head.mapped_rows(&entry)?,
                    None => scan = None,
                }
            }
        });
        through(unwinds, scanned, &self.head.context)
    }

    /// The filter's matches, before any step.
    fn fetched(&self, plan: &Plan) -> Rows<'a> {
        self.note(plan, []);
        let (session, head) = (self.session, self.head.clone());
        let mut matches = self.collection.matches(plan, &head.filter, &head.context);
        rows_from(move || {
            let found = session.wait(matches.next_keyed())?;
            found.map(|(key, document)| head.row_of(&key, &document)).transpose()
        })
    }

    /// A top-k by an index that has the order of its first fields: the index's first rows, and all
    /// that tie with the last of them in those fields. `None` if that is no help.
    fn top_by_index(&self, stage: &SortStage) -> Result<Option<Rows<'a>>> {
        let Self { session, head: Head { filter, steps, context, .. }, .. } = self;
        let plan = self.collection.plan_sorted(filter, &stage.sort);
        if !plan.is_sorted() || !steps.is_empty() || stage.most > MAX_ROWS_BY_INDEX {
            return Ok(None);
        }
        let lead = stage.sort.paths().iter().take(plan.sorted_fields()).map(|(path, descends)| {
            (path.to_string(), Value::Integer(if *descends { -1 } else { 1 }))
        });
        let (lead, mut last_key) = (Sort::parse(lead.collect(), context)?, Vec::new());
        let mut sorting = Sorting::new(stage, session.scratch.clone(), session.memory_bytes);
        for (count, row) in self.fetched(&plan).enumerate() {
            let row = row?;
            let mut key = lead.key(&row.fields, context)?;
            key.truncate(ORDERED_BYTES);
            if count >= stage.most && key != last_key {
                break;
            }
            if count >= stage.most + MAX_TIES && self.plan.ranges().is_some() {
                return Ok(None);
            }
            sorting.add(&row, context)?;
            last_key = key;
        }
        sorting.finish().map(Some)
    }

    fn note<'b>(&self, plan: &Plan, stages: impl IntoIterator<Item = &'b str>) {
        let filter = Some("$match").filter(|_| !self.head.filter.is_empty());
        let on_shards = filter.into_iter().chain(stages).map(Value::from).collect();
        self.session.note(Read { collection: self.name.into(), plan: plan.describe(), on_shards });
    }
}
