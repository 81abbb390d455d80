//! Functions on strings. Lengths and positions count Unicode code points.

use plait_core::Result;
use plait_property::Value;

use super::{Function, count, function, integer, out_of_range, text, unary};
use crate::HashSet;
use crate::run::{Context, Evaluated};
use crate::types::Type;

const TEXT: Type = Type::STRING;

pub(super) const ALL: &[Function] = &[
    unary("toLower", TEXT, TEXT, lower),
    unary("lower", TEXT, TEXT, lower),
    unary("toUpper", TEXT, TEXT, upper),
    unary("upper", TEXT, TEXT, upper),
    unary("char_length", TEXT, Type::INTEGER, length),
    unary("character_length", TEXT, Type::INTEGER, length),
    unary("trim", TEXT, TEXT, |context, it| trim(context, it, true, true)),
    function("btrim", 1..=2, TEXT, TEXT, |context, it| trim(context, it, true, true)),
    function("ltrim", 1..=2, TEXT, TEXT, |context, it| trim(context, it, true, false)),
    function("rtrim", 1..=2, TEXT, TEXT, |context, it| trim(context, it, false, true)),
    function("left", 2..=2, TEXT, TEXT, |context, it| part(context, &it[0], 0, size(&it[1])?)),
    function("right", 2..=2, TEXT, TEXT, |context, it| {
        let start = text(&it[0])?.chars().count().saturating_sub(size(&it[1])?);
        part(context, &it[0], start, usize::MAX)
    }),
    function("substring", 2..=3, TEXT, TEXT, |context, it| {
        part(context, &it[0], size(&it[1])?, it.get(2).map_or(Ok(usize::MAX), size)?)
    }),
    function("replace", 3..=3, TEXT, TEXT, replace),
    function("split", 2..=2, TEXT, TEXT.list(), split),
];

fn lower(context: &mut Context, arguments: &[Value]) -> Evaluated {
    Ok(context.meter.text(text(&arguments[0])?.to_lowercase())?)
}

fn upper(context: &mut Context, arguments: &[Value]) -> Evaluated {
    Ok(context.meter.text(text(&arguments[0])?.to_uppercase())?)
}

fn length(_: &mut Context, arguments: &[Value]) -> Evaluated {
    Ok(count(text(&arguments[0])?.chars().count()))
}

fn size(value: &Value) -> Result<usize> {
    let size = usize::try_from(integer(value)?);
    size.map_err(|_| out_of_range("a position or a length cannot be negative"))
}

fn trim(context: &mut Context, arguments: &[Value], start: bool, end: bool) -> Evaluated {
    let letters = arguments.get(1).map(text).transpose()?;
    let letters: Option<HashSet<char>> = letters.map(|letters| letters.chars().collect());
    let is_cut = |it: char| letters.as_ref().map_or(it.is_whitespace(), |all| all.contains(&it));
    let rest = text(&arguments[0])?;
    let rest = if start { rest.trim_start_matches(is_cut) } else { rest };
    let rest = if end { rest.trim_end_matches(is_cut) } else { rest };
    Ok(context.meter.text(rest.into())?)
}

fn part(context: &mut Context, whole: &Value, start: usize, length: usize) -> Evaluated {
    Ok(context.meter.text(text(whole)?.chars().skip(start).take(length).collect())?)
}

fn replace(context: &mut Context, arguments: &[Value]) -> Evaluated {
    let (whole, old, new) = (text(&arguments[0])?, text(&arguments[1])?, text(&arguments[2])?);
    let added_bytes = whole.matches(old).count().saturating_mul(new.len());
    context.meter.check_room(added_bytes.saturating_add(whole.len()))?;
    Ok(context.meter.text(whole.replace(old, new))?)
}

fn split(context: &mut Context, arguments: &[Value]) -> Evaluated {
    let (whole, separator) = (text(&arguments[0])?, text(&arguments[1])?);
    // An empty separator gives the characters, with nothing before or after them.
    let parts = whole.split(separator).filter(|part| !(separator.is_empty() && part.is_empty()));
    Ok(context.meter.list(parts.map(Value::from))?)
}
