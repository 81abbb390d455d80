//! From an update's JSON to its tree of changes, or its stages.

use std::collections::HashSet;

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::change::Change;
use super::{Form, Operators, Update, is_positional};
use crate::parsing::{Parsing, takes};
use crate::{Context, Path, Projection, check_field_name, filter};

pub(super) fn update(
    update: Value,
    array_filters: Vec<Value>,
    context: &Context,
) -> Result<Update> {
    let mut size_bytes = update.memory_bytes();
    let form = match update {
        Value::Object(update) if !update.is_empty() => {
            let mut builder = Builder::new(context);
            array_filters.into_iter().try_for_each(|filter| builder.array_filter(filter))?;
            update.into_iter().try_for_each(|(name, fields)| builder.operator(&name, fields))?;
            size_bytes += builder.parsing.held_bytes();
            Form::Operators(Box::new(builder.finish()?))
        }
        Value::Array(_) if !array_filters.is_empty() => {
            return Err(Error::bad_request("a pipeline as update cannot have array filters"));
        }
        Value::Array(stages) if !stages.is_empty() => {
            Form::Pipeline(stages.into_iter().map(|it| stage(it, context)).collect::<Result<_>>()?)
        }
        Value::Object(_) | Value::Array(_) => return Err(needs_operators("the update is empty")),
        _ => return Err(needs_operators("the update is not an object")),
    };
    Ok(Update { form, size_bytes })
}

/// Sets each path to its value.
pub(super) fn seed(equalities: &[(&Path, &Value)], context: &Context) -> Result<Operators> {
    let mut builder = Builder::new(context);
    for &(path, value) in equalities {
        builder.add(&builder.path(&path.to_string())?, Change::Set(value.clone()))?;
    }
    builder.finish()
}

fn stage(stage: Value, context: &Context) -> Result<Projection> {
    let only_field = match stage {
        Value::Object(stage) if stage.len() == 1 => stage.into_iter().next(),
        _ => None,
    };
    let (name, operand) = only_field.ok_or_else(|| {
        Error::bad_request("each stage of a pipeline is an object with one field")
    })?;
    Projection::parse_stage(&name, operand, context)?.ok_or_else(|| {
        Error::unsupported(format!(
            "{name} is not supported in an update's pipeline: use $addFields, $set, $project, \
             $unset, $replaceRoot or $replaceWith"
        ))
    })
}

struct Builder<'a> {
    operators: Operators,
    parsing: Parsing<'a>,
    used_filters: HashSet<String>,
}

impl<'a> Builder<'a> {
    fn new(context: &'a Context) -> Self {
        let parsing = Parsing::new(context);
        Self { operators: Operators::default(), parsing, used_filters: HashSet::new() }
    }

    fn finish(self) -> Result<Operators> {
        let is_unused = |name: &&String| !self.used_filters.contains(*name);
        match self.operators.array_filters.keys().filter(is_unused).min() {
            Some(name) => Err(Error::bad_request(format!("no path uses the array filter {name}"))),
            None => Ok(self.operators),
        }
    }

    fn array_filter(&mut self, filter: Value) -> Result<()> {
        let (identifier, condition) = filter::array_filter(filter, &mut self.parsing)?;
        match self.operators.array_filters.insert(format!("$[{identifier}]"), condition) {
            Some(_) => Err(Error::bad_request(format!("two array filters are for {identifier:?}"))),
            None => Ok(()),
        }
    }

    fn operator(&mut self, name: &str, fields: Value) -> Result<()> {
        if !name.starts_with('$') {
            return Err(needs_operators(&format!("{name:?} is not an operator")));
        }
        let read = Change::reader(name);
        if read.is_none() && name != "$rename" {
            return Err(Error::unsupported(format!("the update operator {name} is not supported")));
        }
        let fields: Object = match fields {
            Value::Object(fields) => fields,
            _ => return Err(takes(name, "an object of fields")),
        };
        for (text, operand) in fields {
            let path = self.path(&text)?;
            let Some(read) = read else {
                self.rename(path, &operand)?;
                continue;
            };
            let change = read(operand, &mut self.parsing);
            self.add(&path, change.map_err(|error| error.at(format_args!("the field {text:?}")))?)?;
        }
        Ok(())
    }

    fn rename(&mut self, source: Path, target: &Value) -> Result<()> {
        let target = self.path(target.as_str().ok_or_else(|| takes("$rename", "new paths"))?)?;
        if source.names().iter().chain(target.names()).any(|name| is_positional(name)) {
            return Err(takes("$rename", "paths without positional operators"));
        }
        self.add(&source, Change::Unset)?;
        self.add(&target, Change::Receive(self.operators.sources.len()))?;
        self.operators.sources.push(source);
        Ok(())
    }

    fn path(&self, text: &str) -> Result<Path> {
        let path = Path::of_update(text, self.parsing.limits())?;
        let names = path.names();
        for (depth, name) in names.iter().enumerate() {
            check_field_name(name, depth == 0)?;
        }
        let problem = match names.iter().rposition(|name| name == "$") {
            _ if is_positional(&names[0]) => "starts with a positional operator",
            Some(index) if names[..index].iter().any(|name| is_positional(name)) => {
                "has $ after another positional operator: use $[identifier]"
            }
            _ => return Ok(path),
        };
        Err(Error::bad_request(format!("the path {text:?} {problem}")))
    }

    fn add(&mut self, path: &Path, change: Change) -> Result<()> {
        self.operators.can_be_long |= matches!(change, Change::Pull(_) | Change::Receive(_));
        for name in path.names().iter().filter(|name| is_positional(name)) {
            self.operators.can_be_long = true;
            if name != "$" && name != "$[]" && !self.operators.array_filters.contains_key(name) {
                return Err(Error::bad_request(format!("no array filter is given for {name}")));
            }
            self.used_filters.insert(name.clone());
        }
        self.operators.changes.insert(path, change, &mut self.parsing)
    }
}

fn needs_operators(problem: &str) -> Error {
    Error::bad_request(format!(
        r#"{problem}: write {{"$set": {{...}}}} to change fields, or PUT a whole document"#
    ))
}
