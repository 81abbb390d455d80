//! `$regexMatch`, `$regexFind` and `$regexFindAll`.

use std::borrow::Cow;

use plait_core::Result;
use plait_value::{Object, Value};

use super::Term;
use super::call::{Call, Flow};
use super::operator::{Application, Operands, Operator, builds};
use crate::parsing::Parsing;
use crate::pattern::{Match, Pattern};

const OPERANDS: Operands = Operands::Named(&["input", "regex", "options?"]);

pub(super) const OPERATORS: &[Operator] = &[
    builds("$regexMatch", OPERANDS, |call| {
        let found = text_and_pattern(call)?;
        Ok(found.is_some_and(|(text, pattern)| pattern.is_match(&text, call.work())).into())
    }),
    builds("$regexFind", OPERANDS, |call| Ok(find(call, 1)?.pop().unwrap_or_default())),
    builds("$regexFindAll", OPERANDS, |call| Ok(find(call, usize::MAX)?.into())),
];

/// Compiles a constant pattern once, which also refuses a bad one before any data is read.
pub(super) fn compile_constant(
    application: &mut Application,
    parsing: &mut Parsing<'_>,
) -> Result<()> {
    let constant = |index| match application.operand(index) {
        Some(Term::Constant(value)) => Some(value),
        Some(_) => None,
        None => Some(&Value::Null),
    };
    if let (Some(regex), Some(options)) = (constant(1), constant(2))
        && *regex != Value::Null
    {
        let (source, options) = Pattern::source_of(regex, options)?;
        application.pattern = Some(Box::new(parsing.pattern(source, options)?));
    }
    Ok(())
}

/// `None` if either is null.
fn text_and_pattern<'a>(call: &Call<'a, '_>) -> Flow<Option<(Cow<'a, str>, Cow<'a, Pattern>)>> {
    let text = call.nullable(0, Call::text)?;
    if let Some(pattern) = &call.application.pattern {
        return Ok(text.map(|text| (text, Cow::Borrowed(&**pattern))));
    }
    let (Some(text), Some(regex)) = (text, call.nullable(1, Call::value)?) else { return Ok(None) };
    let options = call.found(2)?.unwrap_or_default();
    let (source, options) =
        Pattern::source_of(&regex, &options).map_err(|error| call.fail(error))?;
    let pattern = Pattern::compile(source, options)?;
    call.work().reserve(pattern.memory_bytes())?;
    Ok(Some((text, Cow::Owned(pattern))))
}

fn find(call: &Call<'_, '_>, most: usize) -> Flow<Vec<Value>> {
    let Some((text, pattern)) = text_and_pattern(call)? else { return Ok(Vec::new()) };
    let (mut all, mut start) = (Vec::new(), 0);
    let (mut counted_bytes, mut characters) = (0, 0);
    while all.len() < most
        && let Some(found) = pattern.find(&text, start, call.work())?
    {
        characters += text[counted_bytes..found.start].chars().count();
        counted_bytes = found.start;
        all.push(describe(&found, characters, call)?);
        start = text.ceil_char_boundary(found.start + found.text.len().max(1));
        if start == text.len() {
            break;
        }
    }
    Ok(all)
}

fn describe(found: &Match<'_>, index: usize, call: &Call<'_, '_>) -> Flow<Value> {
    let parts = found.groups.iter().map(|group| group.map_or(0, str::len) + size_of::<Value>());
    call.work()
        .reserve(found.text.len() + 4 * size_of::<(String, Value)>() + parts.sum::<usize>())?;
    let groups = found.groups.iter().map(|group| group.map_or(Value::Null, Value::from));
    Ok(Value::Object(Object::from_iter([
        ("match".into(), found.text.into()),
        ("idx".into(), Value::Integer(index as i64)),
        ("captures".into(), Value::Array(groups.collect())),
    ])))
}
