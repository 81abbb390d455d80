//! `$lookup`, by `localField` and `foreignField`, by a `pipeline`, or by both.
//!
//! As much of the pipeline as possible runs once for a whole batch:
//!
//! ```text
//! on the shards    the join's values, and the conditions that use no variable
//! for the batch    nested joins that use no variable
//! for each row     the conditions that use a variable, and the remaining stages
//! ```
//!
//! A join without an equality reads the other side once, through all the leading stages that use
//! no variable, and keeps it in memory.

use plait_core::{Error, Result};
use plait_query::{Context, Fields, Filter, Path};
use plait_value::{Object, Value};

use super::foreign::{Foreign, Found, Origin};
use super::subpipeline::{Conditions, Equality, Variables, operand_of};
use super::{Join, Wanted, keys_of};
use crate::operand::{self, Options};
use crate::parse::StageParser;
use crate::rows::{Row, numbered};
use crate::run::{collect, run};
use crate::session::Session;
use crate::stage::{Stage, fields_for};

pub struct Lookup {
    foreign: Foreign,
    link: Link,
    variables: Variables,
    correlated: Option<Filter>,
    per_batch: Vec<Stage>,
    per_row: Vec<Stage>,
    target: Path,
}

/// Where a row has the values that the foreign field must equal.
enum Link {
    Field(Path),
    Equality(Equality),
    None,
}

impl Lookup {
    pub fn parse(operand: Value, parser: &mut StageParser, context: &Context) -> Result<Self> {
        let path = |path| operand::path(path, context.limits());
        let mut options = Options::of(operand)?;
        let origin = options.required("from", Origin::parse)?;
        parser.joined.push(origin.object());
        let target = options.required("as", path)?;
        let local_path = options.optional("localField", path)?;
        let foreign_path = options.optional("foreignField", path)?;
        let variables = options.optional("let", |names| Variables::parse(names, context))?;
        let stages = options.optional("pipeline", operand::array)?;
        options.finish()?;
        if local_path.is_some() != foreign_path.is_some()
            || stages.is_none() && (local_path.is_none() || variables.is_some())
        {
            return Err(Error::bad_request(
                "give localField with foreignField, or a pipeline with an optional let, or both",
            ));
        }

        let (variables, mut stages) = (variables.unwrap_or_default(), stages.unwrap_or_default());
        let (context, in_pipeline) =
            (variables.declared(context)?, |error: Error| error.at("pipeline"));
        let Conditions { stages: skipped, constant, correlated, equality } =
            Conditions::at_start_of(&stages, &variables, &context).map_err(in_pipeline)?;
        let (path, link) = match (local_path, equality) {
            (Some(local_path), _) => (foreign_path, Link::Field(local_path)),
            (None, Some(equality)) => (Some(equality.path.clone()), Link::Equality(equality)),
            (None, None) => (None, Link::None),
        };

        let mut shared = stages.split_off(skipped);
        let is_shared_whole = path.is_none() && correlated.is_none();
        let count = count_shared(&shared, &variables, is_shared_whole);
        let per_row = shared.split_off(count);
        let shared = parser.pipeline(shared, skipped, &context).map_err(in_pipeline)?;
        let per_row = parser.pipeline(per_row, skipped + count, &context).map_err(in_pipeline)?;
        let (stages, per_batch) =
            if is_shared_whole { (shared, Vec::new()) } else { (Vec::new(), shared) };

        let fields = fields_for(&per_batch, &fields_for(&per_row, &Fields::all()));
        let fields = correlated.iter().fold(fields, |fields, filter| fields.union(filter.fields()));
        let foreign = Foreign { origin, path, filter: constant, stages, fields }.checked()?;
        Ok(Self { foreign, link, variables, correlated, per_batch, per_row, target })
    }

    fn wanted_by(&self, equality: &Equality, row: &Object, context: &Context) -> Result<Wanted> {
        let (bound, nothing) = (self.variables.bound(row, context)?, Object::new());
        // What cannot be evaluated fails, or is never reached, when the condition itself runs.
        let Ok(value) = equality.value.evaluate(&nothing, &bound) else { return Ok(None) };
        let values = match (value.as_deref(), equality.is_list) {
            (Some(Value::Array(items)), true) => items.as_slice(),
            (_, true) => return Ok(None),
            (value, false) => std::slice::from_ref(value.unwrap_or(&Value::Null)),
        };
        // An expression's dotted path gathers an array that a filter's path never sees whole.
        let has_array = values.iter().any(|value| matches!(value, Value::Array(_)));
        Ok((equality.path.names().len() == 1 || !has_array).then(|| keys_of(values)))
    }
}

/// How many of the first stages can run on the documents of many rows together.
fn count_shared(stages: &[Value], variables: &Variables, is_shared_whole: bool) -> usize {
    let is_one_of =
        |names: &[&str], stage| names.iter().any(|name| operand_of(name, stage).is_some());
    let constant = stages.iter().take_while(|stage| !variables.occur_in(stage));
    if is_shared_whole {
        return constant.count();
    }
    // Joins would cost each row a round trip. Other stages gain nothing by running early, and
    // could fail on a document that no row's condition admits.
    let joins = ["$lookup", "$graphLookup"];
    let early: Vec<_> = constant
        .take_while(|&stage| is_one_of(&joins, stage) || is_one_of(&["$unwind"], stage))
        .collect();
    early.into_iter().rposition(|stage| is_one_of(&joins, stage)).map_or(0, |last| last + 1)
}

impl Join for Lookup {
    fn name(&self) -> &'static str {
        "$lookup"
    }

    fn fields(&self) -> Fields {
        match &self.link {
            Link::Field(path) => {
                self.variables.fields().union(&Fields::of([path.top_level_name()]))
            }
            _ => self.variables.fields(),
        }
    }

    fn target(&self) -> &Path {
        &self.target
    }

    fn wanted(&self, row: &Object, context: &Context) -> Result<Wanted> {
        match &self.link {
            Link::Field(path) => {
                let values = path.distinct_values(row, context)?;
                Ok(Some(if values.is_empty() { keys_of([&Value::Null]) } else { keys_of(values) }))
            }
            Link::Equality(equality) => self.wanted_by(equality, row, context),
            Link::None => Ok(None),
        }
    }

    fn load(
        &self,
        wanted: Wanted,
        found: &mut Found,
        session: &Session,
        context: &Context,
    ) -> Result<()> {
        self.foreign.fetch(wanted, found, session, context)?;
        if self.per_batch.is_empty() || found.is_full() {
            return Ok(());
        }
        found.derived = vec![Vec::new(); found.rows.len()];
        let rows = std::mem::take(&mut found.rows);
        // These stages only add to a row's place, so its start says whose result a row is.
        let input = rows.iter().enumerate().map(|(index, row)| {
            Ok(Row { place: index.to_be_bytes().to_vec(), fields: row.fields.clone() })
        });
        for row in run(&self.per_batch, Box::new(input), session, context)? {
            let Row { place, fields } = row?;
            let index = place.first_chunk().expect("a place keeps its start");
            found.add_derived(usize::from_be_bytes(*index), fields);
            if found.is_full() {
                break;
            }
        }
        found.rows = rows;
        Ok(())
    }

    fn matches(
        &self,
        row: &Object,
        wanted: &Wanted,
        found: &Found,
        session: &Session,
        context: &Context,
    ) -> Result<Vec<Value>> {
        let context = &self.variables.bound(row, context)?;
        let candidates = match wanted {
            Some(keys) => found.having(keys.keys()),
            None => (0..found.rows.len()).collect(),
        };
        let mut admitted = Vec::new();
        for index in candidates {
            let fields = &found.rows[index].fields;
            if self
                .correlated
                .as_ref()
                .map_or(Ok(true), |filter| filter.matches(fields, context))?
            {
                admitted.extend(
                    found.derived.get(index).map_or(std::slice::from_ref(fields), |all| all),
                );
            }
        }
        let mut admitted = admitted.into_iter();
        let input = numbered(move || Ok(admitted.next().cloned()));
        collect(run(&self.per_row, input, session, context)?, &mut 0, context)
    }
}
