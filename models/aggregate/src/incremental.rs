//! Pipelines whose result follows from what each document adds to it.
//!
//! | Stages | A document adds |
//! |---|---|
//! | `$match`, `$project` and its kin | one document, or none |
//! | those and `$unwind`, a `$group` of sums and averages, and the first kind again | terms to its groups |

use std::collections::BTreeMap;

use plait_core::Result;
use plait_document::Document;
use plait_query::{Context, Fields, Filter};
use plait_value::Object;

use crate::group::{Group, Ledger};
use crate::rows::Row;
use crate::stage::{Stage, fields_for};
use crate::step::{Flow, Step};

pub struct Incremental {
    fields: Fields,
    head: Vec<Step>,
    group: Option<Group>,
    /// What turns a document, or a group, into a result.
    tail: Vec<Step>,
    context: Context,
}

impl Incremental {
    pub(crate) fn of(stages: Vec<Stage>, context: Context) -> Option<Self> {
        let fields = fields_for(&stages, &Fields::all());
        let (mut head, mut group, mut tail) = (Vec::new(), None, Vec::new());
        for stage in stages {
            match stage {
                Stage::Step(step) => tail.push(step),
                Stage::Group(first) if group.is_none() && first.has_ledgers() => {
                    (head, group) = (std::mem::take(&mut tail), Some(first));
                }
                _ => return None,
            }
        }
        let gives_one = |step: &Step| matches!(step, Step::Match(_) | Step::Reshape(..));
        tail.iter().all(gives_one).then_some(Self { fields, head, group, tail, context })
    }

    pub fn is_grouped(&self) -> bool {
        self.group.is_some()
    }

    /// No other document adds anything.
    pub fn filter(&self) -> Filter {
        let steps = if self.is_grouped() { &self.head } else { &self.tail };
        let leading = steps.iter().map_while(|step| match step {
            Step::Match(filter) => Some(filter.clone()),
            _ => None,
        });
        leading.fold(Filter::default(), Filter::and)
    }

    /// Without a group: what a document becomes.
    pub fn result_of_document(&self, document: &Document) -> Result<Option<Object>> {
        self.finish(document.select(&self.fields)?)
    }

    /// With a group: enters a document in `ledgers`, whose keys sort as the groups do, or with a
    /// `sign` of -1 takes it out. Returns roughly by how many bytes they have grown.
    pub fn enter(
        &self,
        document: &Document,
        sign: i64,
        ledgers: &mut BTreeMap<Vec<u8>, Ledger>,
    ) -> Result<usize> {
        let Some(group) = &self.group else { return Ok(0) };
        let (mut flow, mut size_bytes) = (flow_of(document.select(&self.fields)?), 0);
        while let Some(row) = flow.next(&self.head, &self.context)? {
            size_bytes += group.enter(&row.fields, sign, ledgers, &self.context)?;
            self.context.limits().check_query_memory(size_bytes)?;
        }
        Ok(size_bytes)
    }

    pub fn result_of_group(&self, ledger: &Ledger) -> Result<Option<Object>> {
        let Some(group) = &self.group else { return Ok(None) };
        group.result_of(ledger, &self.context)?.map_or(Ok(None), |fields| self.finish(fields))
    }

    fn finish(&self, fields: Object) -> Result<Option<Object>> {
        Ok(flow_of(fields).next(&self.tail, &self.context)?.map(|row| row.fields))
    }
}

fn flow_of(fields: Object) -> Flow {
    Flow::of(Row { place: Vec::new(), fields })
}
