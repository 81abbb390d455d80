//! From JSON to stages. A pipeline is parsed whole before anything is read, so what is malformed
//! or not supported is refused even on an empty collection.

use plait_cluster::Kind;
use plait_core::{Error, Result};
use plait_query::{Context, Filter, ID_FIELD, Projection, Sort};
use plait_value::{Object, Value};

use crate::group::Group;
use crate::join::{GraphLookup, Lookup};
use crate::operand::{self, Options, check_output_name, field};
use crate::optimize::optimize;
use crate::sort::SortStage;
use crate::stage::Stage;
use crate::step::{Step, Unwind};

/// Each stage calls the one before it, so their number bounds the stack.
const MAX_STAGES: usize = 200;

/// Counts over a pipeline and all those inside it.
#[derive(Default)]
pub struct StageParser {
    stages: usize,
    /// The stages that hold rows, and so share the query's memory.
    pub holders: usize,
    /// What joins and unions read.
    pub joined: Vec<(Kind, String)>,
}

impl StageParser {
    /// `skipped` stages of the same pipeline come before these, which matters to messages.
    pub fn pipeline(
        &mut self,
        stages: Vec<Value>,
        skipped: usize,
        context: &Context,
    ) -> Result<Vec<Stage>> {
        let mut parsed = Vec::new();
        for (number, stage) in (skipped + 1..).zip(stages) {
            self.stages += 1;
            if self.stages > MAX_STAGES {
                return Err(Error::limit_exceeded(format!(
                    "a pipeline has at most {MAX_STAGES} stages, with those of its sub-pipelines"
                )));
            }
            let (name, operand) = operand::single(stage, &format!("stage {number}"))?;
            let stages = self.stage(&name, operand, context);
            parsed.extend(stages.map_err(|error| in_stage(error, number, &name))?);
        }
        self.holders += parsed.iter().filter(|stage| holds_rows(stage)).count();
        Ok(optimize(parsed))
    }

    fn stage(&mut self, name: &str, operand: Value, context: &Context) -> Result<Vec<Stage>> {
        Ok(vec![match name {
            "$match" => {
                Stage::Step(Step::Match(Filter::parse(operand::object(operand)?, context)?))
            }
            "$unwind" => Stage::Step(Step::Unwind(Unwind::parse(operand, context)?)),
            "$group" => Stage::Group(Group::parse(operand::object(operand)?, context)?),
            "$sort" => sort(operand, context)?,
            "$skip" => Stage::Skip(operand::whole_number(operand, 0)?),
            "$limit" => Stage::Limit(operand::whole_number(operand, 1)?),
            "$lookup" => Stage::Join(Box::new(Lookup::parse(operand, self, context)?)),
            "$graphLookup" => Stage::Join(Box::new(GraphLookup::parse(operand, self, context)?)),
            "$facet" => self.facet(operand, context)?,
            "$unionWith" => self.union(operand, context)?,
            "$bucket" => bucket(operand, context)?,
            "$count" => {
                let name = operand::text(operand)?;
                check_output_name(&name)?;
                let result = reshape("$replaceWith", field(&name, "$count".into()), context)?;
                return Ok(vec![group(Value::Null, None, context)?, result]);
            }
            "$sortByCount" => {
                let is_path = operand.as_str().is_some_and(|text| text.starts_with('$'));
                if !is_path && operand::single(operand.clone(), "").is_err() {
                    return Err(Error::bad_request(
                        r#"expected a path such as "$a", or an operator"#,
                    ));
                }
                let by_count = sort(field("count", Value::Integer(-1)), context)?;
                return Ok(vec![group(operand, None, context)?, by_count]);
            }
            "$merge" => {
                return Err(Error::bad_request("it must be the last stage of the whole pipeline"));
            }
            "$out" => {
                return Err(Error::unsupported("the stage $out is not supported: use $merge"));
            }
            _ => reshape(name, operand, context)?,
        }])
    }

    fn facet(&mut self, operand: Value, context: &Context) -> Result<Stage> {
        let mut facets = Vec::new();
        for (name, stages) in operand::object(operand)? {
            check_output_name(&name)?;
            // An empty facet is work too.
            self.stages += 1;
            let stages =
                operand::array(stages).and_then(|stages| self.pipeline(stages, 0, context));
            let stages = stages.map_err(|error| error.at(&name))?;
            if stages.iter().any(|stage| matches!(stage, Stage::Facet(_))) {
                return Err(Error::bad_request("a $facet cannot hold another").at(&name));
            }
            facets.push((name, stages));
        }
        if facets.is_empty() || facets.len() > MAX_STAGES {
            return Err(Error::bad_request(format!("it takes 1 to {MAX_STAGES} facets")));
        }
        Ok(Stage::Facet(facets))
    }

    fn union(&mut self, operand: Value, context: &Context) -> Result<Stage> {
        let mut options = Options::or_short_for("coll", operand)?;
        let collection = options.required("coll", operand::text)?;
        let stages = options
            .optional("pipeline", |stages| self.pipeline(operand::array(stages)?, 0, context))?;
        options.finish()?;
        self.joined.push((plait_document::MODEL.kind, collection.clone()));
        Ok(Stage::Union { collection, stages: stages.unwrap_or_default() })
    }
}

pub fn in_stage(error: Error, number: usize, name: &str) -> Error {
    error.at(format_args!("stage {number} ({name})"))
}

fn holds_rows(stage: &Stage) -> bool {
    matches!(stage, Stage::Group(_) | Stage::Sort(_) | Stage::Join(_) | Stage::Facet(_))
}

fn reshape(name: &str, operand: Value, context: &Context) -> Result<Stage> {
    match Projection::parse_stage(name, operand, context)? {
        Some(projection) => Ok(Stage::Step(Step::Reshape(name.into(), projection.into()))),
        None => Err(Error::unsupported(format!("the stage {name} is not supported"))),
    }
}

fn sort(operand: Value, context: &Context) -> Result<Stage> {
    let sort = Sort::parse(operand::object(operand)?, context)?;
    if sort.is_empty() {
        return Err(Error::bad_request("it needs at least one field to sort by"));
    }
    Ok(Stage::Sort(SortStage { sort, most: usize::MAX }))
}

/// Without `outputs`, each group has a `count`.
fn group(id: Value, outputs: Option<Object>, context: &Context) -> Result<Stage> {
    let count = || Object::from_iter([("count".into(), field("$sum", Value::Integer(1)))]);
    let mut specification = outputs.unwrap_or_else(count);
    if specification.get(ID_FIELD).is_some() {
        return Err(Error::bad_request("_id cannot name an output"));
    }
    specification.push_front(ID_FIELD, id);
    Ok(Stage::Group(Group::parse(specification, context)?))
}

/// A group by the `$switch` that finds a value's bucket.
fn bucket(operand: Value, context: &Context) -> Result<Stage> {
    let mut options = Options::of(operand)?;
    let value = options.required("groupBy", Ok)?;
    let bounds = options.required("boundaries", operand::array)?;
    let default = options.optional("default", Ok)?;
    let outputs = options.optional("output", operand::object)?;
    options.finish()?;

    let ascends = |pair: &[Value]| {
        pair[0].type_rank() == pair[1].type_rank() && pair[0].compare(&pair[1]).is_lt()
    };
    let ([lowest, .., highest], true) = (&bounds[..], bounds.windows(2).all(ascends)) else {
        return Err(Error::bad_request("boundaries: give two or more of one type, ascending"));
    };
    let is_inside = |id: &Value| id.compare(lowest).is_ge() && id.compare(highest).is_lt();
    if default.as_ref().is_some_and(is_inside) {
        return Err(Error::bad_request("default: it must lie outside the boundaries"));
    }

    let literal = |value: &Value| field("$literal", value.clone());
    let object = |fields: [(&str, Value); 2]| {
        fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect::<Object>()
    };
    let branches = bounds.windows(2).map(|pair| {
        let test = |name, bound| field(name, Value::Array(vec!["$$value".into(), literal(bound)]));
        let case = field("$and", Value::Array(vec![test("$gte", &pair[0]), test("$lt", &pair[1])]));
        Value::Object(object([("case", case), ("then", literal(&pair[0]))]))
    });
    let mut switch = Object::from_iter([("branches".into(), Value::Array(branches.collect()))]);
    default.iter().for_each(|default| switch.push("default", literal(default)));
    let id =
        object([("vars", field("value", value)), ("in", field("$switch", Value::Object(switch)))]);
    group(field("$let", Value::Object(id)), outputs, context)
}
