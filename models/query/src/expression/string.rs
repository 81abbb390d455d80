//! Operators on strings. Letter case is that of ASCII, as in MongoDB.

use std::borrow::Cow;

use plait_value::Value;

use super::array::search_range;
use super::call::{Call, Flow};
use super::convert;
use super::operator::Operands::{Listed, Named};
use super::operator::{ANY, ONE, Operands, Operator, TWO, builds};
use crate::number;

const TRIM: Operands = Named(&["input", "chars?"]);
const REPLACE: Operands = Named(&["input", "find", "replacement"]);

pub(super) const OPERATORS: &[Operator] = &[
    builds("$concat", ANY, |call| {
        let parts = (0..call.count()).map(|index| call.text(index)).collect::<Flow<Vec<_>>>()?;
        call.work().reserve(parts.iter().map(|part| part.len()).sum())?;
        Ok(parts.concat().into())
    }),
    builds("$toLower", ONE, |call| Ok(coerced(call, 0)?.to_ascii_lowercase().into())),
    builds("$toUpper", ONE, |call| Ok(coerced(call, 0)?.to_ascii_uppercase().into())),
    builds("$strcasecmp", TWO, |call| {
        let upper = |index| coerced(call, index).map(|text| text.to_ascii_uppercase());
        Ok((upper(0)?.cmp(&upper(1)?) as i64).into())
    }),
    builds("$strLenBytes", ONE, |call| Ok((call.required(0, Call::text)?.len() as i64).into())),
    builds("$strLenCP", ONE, |call| {
        Ok((call.required(0, Call::text)?.chars().count() as i64).into())
    }),
    builds("$substr", Listed(3, 3), byte_substring),
    builds("$substrBytes", Listed(3, 3), byte_substring),
    builds("$substrCP", Listed(3, 3), |call| {
        let (text, start, count) = (coerced(call, 0)?, call.size(1)?, call.size(2)?);
        Ok(Value::String(text.chars().skip(start).take(count).collect()))
    }),
    builds("$indexOfBytes", Listed(2, 4), byte_index),
    builds("$indexOfCP", Listed(2, 4), character_index),
    builds("$split", TWO, split),
    builds("$trim", TRIM, |call| trim(call, |text, is_cut| text.trim_matches(is_cut))),
    builds("$ltrim", TRIM, |call| trim(call, |text, is_cut| text.trim_start_matches(is_cut))),
    builds("$rtrim", TRIM, |call| trim(call, |text, is_cut| text.trim_end_matches(is_cut))),
    builds("$replaceOne", REPLACE, |call| replace(call, 1)),
    builds("$replaceAll", REPLACE, |call| replace(call, usize::MAX)),
];

/// The older operators take null as `""`, and numbers and dates as their text.
fn coerced<'a>(call: &Call<'a, '_>, index: usize) -> Flow<Cow<'a, str>> {
    let text: Cow<'a, str> = match call.nullable(index, Call::value)? {
        None => Cow::Borrowed(""),
        Some(Cow::Borrowed(Value::String(text))) => Cow::Borrowed(text),
        Some(other) => {
            let is_text = other.is_number() || matches!(*other, Value::String(_) | Value::Date(_));
            let text = convert::text_of(&other).filter(|_| is_text);
            Cow::Owned(text.ok_or_else(|| call.wrong_type(index, "a string", &other))?)
        }
    };
    call.work().charge_bytes(text.len())?;
    Ok(text)
}

/// A negative length reaches to the end.
fn byte_substring(call: &Call<'_, '_>) -> Flow<Value> {
    let whole = |index| Ok(number::truncated(&call.required(index, Call::number)?));
    let size = |index| -> Flow<usize> {
        whole(index).map(|size| size.and_then(|size| size.try_into().ok()).unwrap_or(usize::MAX))
    };
    let text = coerced(call, 0)?;
    let start = size(1)?.min(text.len());
    let part = text.get(start..start.saturating_add(size(2)?).min(text.len()));
    part.map(Value::from).ok_or_else(|| call.fail("it cuts a character in two: use $substrCP"))
}

fn byte_index(call: &Call<'_, '_>) -> Flow<Value> {
    let (text, wanted) = (call.text(0)?, call.required(1, Call::text)?);
    let range = search_range(call, 2, text.len())?;
    if range.start > range.end {
        return Ok(Value::Integer(-1));
    }
    // No string can start or end inside a character.
    let (start, end) = (text.ceil_char_boundary(range.start), text.floor_char_boundary(range.end));
    let found = text.get(start..end).and_then(|part| part.find(&*wanted));
    Ok(found.map_or(-1, |offset| (start + offset) as i64).into())
}

fn character_index(call: &Call<'_, '_>) -> Flow<Value> {
    let (text, wanted) = (call.text(0)?, call.required(1, Call::text)?);
    let range = search_range(call, 2, text.chars().count())?;
    if range.start > range.end {
        return Ok(Value::Integer(-1));
    }
    let part: String = text.chars().take(range.end).skip(range.start).collect();
    let found = part.find(&*wanted).map(|offset| range.start + part[..offset].chars().count());
    Ok(found.map_or(-1, |index| index as i64).into())
}

fn split(call: &Call<'_, '_>) -> Flow<Value> {
    let (text, separator) = (call.text(0)?, call.text(1)?);
    if separator.is_empty() {
        return Err(call.fail("the separator cannot be empty"));
    }
    call.work().reserve(text.split(&*separator).count() * size_of::<Value>())?;
    Ok(Value::Array(text.split(&*separator).map(Value::from).collect()))
}

fn trim(
    call: &Call<'_, '_>,
    cut: for<'text> fn(&'text str, &dyn Fn(char) -> bool) -> &'text str,
) -> Flow<Value> {
    let text = call.text(0)?;
    let Some(listed) = call.optional(1, Call::text)? else {
        let is_space = |character| matches!(character, '\0' | '\t'..='\r' | ' ' | '\u{a0}' | '\u{1680}' | '\u{2000}'..='\u{200a}');
        return Ok(cut(&text, &is_space).into());
    };
    let mut listed: Vec<char> = listed.chars().collect();
    listed.sort_unstable();
    Ok(cut(&text, &|character| listed.binary_search(&character).is_ok()).into())
}

fn replace(call: &Call<'_, '_>, most: usize) -> Flow<Value> {
    let (text, old, new) = (call.text(0)?, call.text(1)?, call.text(2)?);
    call.work().reserve(text.matches(&*old).take(most).count().saturating_mul(new.len()))?;
    Ok(text.replacen(&*old, &new, most).into())
}
