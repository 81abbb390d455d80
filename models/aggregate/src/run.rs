//! Runs stages on the coordinator. Each pulls rows from the one before it, so a `$limit` stops
//! the reading. A sort, a group or a facet reads all of its input before it returns.

use plait_core::Result;
use plait_query::{Context, Fields};
use plait_spill::Spooler;
use plait_value::{Object, Value};

use crate::codec::{Decoder, encode};
use crate::group::Grouping;
use crate::join::joined;
use crate::rows::{Row, Rows, check_growth, numbered, rows_from};
use crate::session::Session;
use crate::sort::Sorting;
use crate::source::Query;
use crate::stage::Stage;
use crate::step::through;

pub fn run<'a>(
    stages: &'a [Stage],
    input: Rows<'a>,
    session: &'a Session,
    context: &Context,
) -> Result<Rows<'a>> {
    stages.iter().try_fold(input, |input, stage| run_one(stage, input, session, context))
}

fn run_one<'a>(
    stage: &'a Stage,
    input: Rows<'a>,
    session: &'a Session,
    context: &Context,
) -> Result<Rows<'a>> {
    Ok(match stage {
        Stage::Step(step) => through(std::slice::from_ref(step), input, context),
        Stage::Join(join) => joined(&**join, input, session, context),
        Stage::Limit(limit) => Box::new(input.take(*limit)),
        Stage::Skip(skipped) => {
            let rows =
                input.enumerate().filter(move |(index, row)| index >= skipped || row.is_err());
            Box::new(rows.map(|(_, row)| row))
        }
        Stage::Group(group) => {
            let mut grouping =
                Grouping::new(group, context, session.scratch.clone(), session.memory_bytes);
            for row in input {
                grouping.add(&row?)?;
            }
            session.watched(grouping.finish()?)
        }
        Stage::Sort(sort) => {
            let mut sorting = Sorting::new(sort, session.scratch.clone(), session.memory_bytes);
            for row in input {
                sorting.add(&row?, context)?;
            }
            session.watched(sorting.finish()?)
        }
        Stage::Facet(facets) => {
            let mut spooler = Spooler::new(session.scratch.clone(), session.memory_bytes);
            for row in input {
                let row = row?;
                spooler.push(&encode(|out| row.encode(out)))?;
            }
            let spool = spooler.finish()?;
            facet_row(facets, context, |stages| {
                let mut reader = spool.reader();
                let input = rows_from(move || {
                    reader.read()?.map(|row| Row::decode(&mut Decoder(row))).transpose()
                });
                run(stages, session.watched(input), session, context)
            })?
        }
        Stage::Union { collection, stages } => {
            let context = context.clone();
            let other = std::iter::once_with(move || {
                let rows = Query::on(collection, stages).run(&Fields::all(), session, &context);
                rows.unwrap_or_else(|error| Box::new([Err(error)].into_iter()))
            });
            let mut rows = input.chain(other.flatten());
            numbered(move || Ok(rows.next().transpose()?.map(|row| row.fields)))
        }
    })
}

/// The one row that a `$facet` gives.
pub fn facet_row<'a>(
    facets: &'a [(String, Vec<Stage>)],
    context: &Context,
    run_facet: impl Fn(&'a [Stage]) -> Result<Rows<'a>>,
) -> Result<Rows<'a>> {
    let (mut fields, mut held_bytes) = (Object::new(), 0);
    for (name, stages) in facets {
        fields.push(name, Value::Array(collect(run_facet(stages)?, &mut held_bytes, context)?));
    }
    check_growth(&fields, context.limits())?;
    let mut fields = Some(fields);
    Ok(numbered(move || Ok(fields.take())))
}

/// The items of an array, within the memory limit.
pub fn collect(rows: Rows, held_bytes: &mut usize, context: &Context) -> Result<Vec<Value>> {
    let items = rows.map(|row| {
        let item = Value::Object(row?.fields);
        *held_bytes += item.memory_bytes();
        context.limits().check_query_memory(*held_bytes).map(|()| item)
    });
    items.collect()
}
