//! From the JSON of a projection or a stage to its trees of paths.

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::{Choice, Computation, FIND, Projection};
use crate::expression::Term;
use crate::field_name::is_operator;
use crate::parsing::{Parsing, takes};
use crate::{Context, Fields, Filter, ID_FIELD, Path, filter, is_truthy, number};

const STAGES: [&str; 6] =
    ["$project", "$addFields", "$set", "$unset", "$replaceRoot", "$replaceWith"];

#[derive(Clone, Copy)]
enum Dialect<'a> {
    Find(&'a Filter),
    Project,
    /// `1` and `true` are values like any other.
    AddFields,
}

struct Builder<'a> {
    projection: Projection,
    parsing: Parsing<'a>,
    /// Whether the paths so far include or exclude, leaving `_id` aside.
    includes: Option<bool>,
    keeps_id: Option<bool>,
}

pub(super) fn of_find(fields: Object, filter: &Filter, context: &Context) -> Result<Projection> {
    let operand = Value::Object(fields);
    let mut builder = Builder::new(FIND, &operand, context)?;
    builder.add_all(FIND, operand, Dialect::Find(filter))?;
    builder.finish()
}

pub(super) fn of_stage(
    name: &str,
    operand: Value,
    context: &Context,
) -> Result<Option<Projection>> {
    if !STAGES.contains(&name) {
        return Ok(None);
    }
    let mut builder = Builder::new(name, &operand, context)?;
    match (name, operand) {
        ("$project", Value::Object(fields)) if fields.is_empty() => {
            return Err(takes(name, "at least one field"));
        }
        ("$project", operand) => builder.add_all(name, operand, Dialect::Project)?,
        ("$addFields" | "$set", operand) => builder.add_all(name, operand, Dialect::AddFields)?,
        ("$unset", operand) => builder.unset(&operand)?,
        ("$replaceWith", operand) => builder.replace_with(operand)?,
        ("$replaceRoot", Value::Object(mut options)) if options.names().eq(["newRoot"]) => {
            builder.replace_with(options.remove("newRoot").unwrap_or_default())?;
        }
        _ => return Err(takes(name, r#"{"newRoot": expression}"#)),
    }
    builder.finish().map(Some)
}

impl<'a> Builder<'a> {
    fn new(name: &str, operand: &Value, context: &'a Context) -> Result<Self> {
        context.limits().check_nesting("the projection", operand.nesting())?;
        let source = [Value::from(name).to_json(), operand.to_json()].join(&b',');
        let projection = Projection { source, ..Projection::default() };
        Ok(Self { projection, parsing: Parsing::new(context), includes: None, keeps_id: None })
    }

    fn finish(mut self) -> Result<Projection> {
        let projection = &mut self.projection;
        // `$elemMatch` goes with either kind, and by itself includes.
        let is_first_match = |it: &Computation| matches!(it, Computation::FirstMatch { .. });
        let by_default =
            projection.computations.iter().any(is_first_match) || self.keeps_id == Some(true);
        projection.is_inclusion = self.includes.unwrap_or(by_default);
        let is_named = projection.named.0.contains_key(ID_FIELD);
        let keeps_id = self.keeps_id.unwrap_or(true);
        if keeps_id == projection.is_inclusion && (self.keeps_id.is_some() || !is_named) {
            let choice = if keeps_id { Choice::Keep } else { Choice::Drop };
            projection.named.insert(
                &Path::of_names(&[ID_FIELD.into()]),
                choice,
                &mut self.parsing,
            )?;
        }
        projection.inputs = self.parsing.take_fields();
        if let Some((path, filter)) = &projection.positional {
            let positional = filter.fields().union(&Fields::of([path.top_level_name()]));
            projection.inputs = projection.inputs.union(&positional);
        }
        projection.fields = projection.fields_for(&Fields::all());
        Ok(self.projection)
    }

    fn replace_with(&mut self, expression: Value) -> Result<()> {
        self.projection.replacement = Some(Term::parse(expression, &mut self.parsing)?);
        Ok(())
    }

    fn unset(&mut self, operand: &Value) -> Result<()> {
        let malformed = || takes("$unset", "a path, or an array of one or more paths");
        let paths = operand.as_array().unwrap_or(std::slice::from_ref(operand));
        for text in paths {
            let path = Path::parse(text.as_str().ok_or_else(malformed)?, self.parsing.limits())?;
            self.choose(&path, Choice::Drop)?;
        }
        if paths.is_empty() { Err(malformed()) } else { Ok(()) }
    }

    fn add_all(&mut self, name: &str, operand: Value, dialect: Dialect<'_>) -> Result<()> {
        let Value::Object(fields) = operand else { return Err(takes(name, "an object")) };
        fields.into_iter().try_for_each(|(text, operand)| self.add(&text, operand, dialect))
    }

    /// `{"a": {"b": 1}}` means `{"a.b": 1}`.
    fn add(&mut self, text: &str, operand: Value, dialect: Dialect<'_>) -> Result<()> {
        let is_flag = operand.is_number() || matches!(operand, Value::Bool(_));
        if let (Dialect::Find(filter), Some(array)) = (dialect, text.strip_suffix(".$")) {
            if !is_flag || !is_truthy(&operand) {
                return Err(takes(&format!("the positional projection {text:?}"), "1"));
            }
            return self.positional(array, filter);
        }
        let path = Path::parse(text, self.parsing.limits())?;
        match (dialect, operand) {
            (_, Value::Object(inner))
                if inner.names().next().is_some_and(|it| !is_operator(it)) =>
            {
                let add = |(name, operand)| self.add(&format!("{text}.{name}"), operand, dialect);
                inner.into_iter().try_for_each(add)
            }
            (Dialect::AddFields, operand) => {
                let term = Term::parse(operand, &mut self.parsing)?;
                self.compute(&path, Computation::Term(term))
            }
            (_, Value::Object(inner)) if inner.is_empty() => Err(Error::bad_request(format!(
                r#"the projection of {text:?} is empty: for an empty object, use {{"$literal": {{}}}}"#
            ))),
            (_, flag) if is_flag => self.flag(&path, is_truthy(&flag)),
            (Dialect::Find(_), Value::Object(mut inner)) if inner.names().eq(["$elemMatch"]) => {
                self.first_match(&path, inner.remove("$elemMatch").unwrap_or_default())
            }
            (_, operand) => match slice(&operand).filter(|_| matches!(dialect, Dialect::Find(_))) {
                Some(slice) => self.choose(&path, slice?),
                None => {
                    self.agree(&path, true)?;
                    let term = Term::parse(operand, &mut self.parsing)?;
                    self.compute(&path, Computation::Term(term))
                }
            },
        }
    }

    fn flag(&mut self, path: &Path, keep: bool) -> Result<()> {
        if path.names() == [ID_FIELD] {
            self.keeps_id = Some(keep);
            return Ok(());
        }
        self.agree(path, keep)?;
        self.choose(path, if keep { Choice::Keep } else { Choice::Drop })
    }

    fn positional(&mut self, array: &str, filter: &Filter) -> Result<()> {
        let path = Path::parse(array, self.parsing.limits())?;
        if self.projection.positional.replace((path.clone(), filter.clone())).is_some() {
            return Err(Error::bad_request("a projection can have only one positional operator $"));
        }
        self.agree(&path, true)?;
        self.choose(&path, Choice::Keep)
    }

    fn first_match(&mut self, path: &Path, operand: Value) -> Result<()> {
        let [field] = path.names() else {
            return Err(takes("$elemMatch in a projection", "a top-level field"));
        };
        self.parsing.reads(field);
        let condition = filter::element_match(operand, &mut self.parsing)?;
        self.compute(path, Computation::FirstMatch { field: field.clone(), condition })
    }

    fn agree(&mut self, path: &Path, includes: bool) -> Result<()> {
        if *self.includes.get_or_insert(includes) == includes {
            return Ok(());
        }
        Err(Error::bad_request(format!(
            "a projection includes fields or excludes them, and {:?} does the opposite",
            path.to_string()
        )))
    }

    fn choose(&mut self, path: &Path, choice: Choice) -> Result<()> {
        self.projection.named.insert(path, choice, &mut self.parsing)
    }

    fn compute(&mut self, path: &Path, computation: Computation) -> Result<()> {
        self.choose(path, Choice::Compute)?;
        let Projection { computed, computations, .. } = &mut self.projection;
        computations.push(computation);
        computed.insert(path, computations.len() - 1, &mut self.parsing)
    }
}

/// A find's own `$slice`, which has only numbers. Any other is the expression of that name.
fn slice(operand: &Value) -> Option<Result<Choice>> {
    let operand = operand.as_object().filter(|object| object.len() == 1)?.get("$slice")?;
    let (skip, limit) = match operand.as_array() {
        Some([skip, limit]) => (number::truncated(skip)?, number::truncated(limit)?),
        _ => {
            let count = number::truncated(operand)?;
            return Some(Ok(Choice::Slice {
                skip: count.min(0),
                limit: count.unsigned_abs() as usize,
            }));
        }
    };
    Some(match usize::try_from(limit) {
        Ok(limit @ 1..) => Ok(Choice::Slice { skip, limit }),
        _ => Err(takes("$slice", "[skip, limit] with a limit of 1 or more")),
    })
}
