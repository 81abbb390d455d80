//! Functions on numbers, and those that take no argument.

use std::f64::consts;

use plait_property::{Value, argument_error, format_float};

use super::{Function, float, function, integer, out_of_range, overflow, text, unary};
use crate::run::{Context, Evaluated};
use crate::types::Type;

macro_rules! real {
    ($name:literal, $compute:expr) => {
        unary($name, Type::NUMBER, Type::FLOAT, |_, it| {
            let compute: fn(f64) -> f64 = $compute;
            Ok(compute(float(&it[0])?).into())
        })
    };
}

pub(super) const ALL: &[Function] = &[
    real!("acos", f64::acos),
    real!("asin", f64::asin),
    real!("atan", f64::atan),
    real!("ceil", f64::ceil),
    real!("cos", f64::cos),
    real!("cot", |x| 1.0 / x.tan()),
    real!("degrees", f64::to_degrees),
    real!("exp", f64::exp),
    real!("floor", f64::floor),
    real!("haversin", |x| (1.0 - x.cos()) / 2.0),
    real!("log", f64::ln),
    real!("log10", f64::log10),
    real!("radians", f64::to_radians),
    real!("sin", f64::sin),
    real!("sqrt", f64::sqrt),
    real!("tan", f64::tan),
    unary("abs", Type::NUMBER, Type::NUMBER, |_, it| match &it[0] {
        Value::Integer(number) => Ok(number.checked_abs().ok_or_else(overflow)?.into()),
        number => Ok(float(number)?.abs().into()),
    }),
    unary("sign", Type::NUMBER, Type::INTEGER, |_, it| {
        let number = float(&it[0])?;
        Ok((i64::from(number > 0.0) - i64::from(number < 0.0)).into())
    }),
    unary("isNaN", Type::NUMBER, Type::BOOLEAN, |_, it| Ok(float(&it[0])?.is_nan().into())),
    function("atan2", 2..=2, Type::NUMBER, Type::FLOAT, |_, it| {
        Ok(float(&it[0])?.atan2(float(&it[1])?).into())
    }),
    function("round", 1..=3, Type::NUMBER, Type::FLOAT, round),
    function("e", 0..=0, Type::ANY, Type::FLOAT, |_, _| Ok(consts::E.into())),
    function("pi", 0..=0, Type::ANY, Type::FLOAT, |_, _| Ok(consts::PI.into())),
    function("rand", 0..=0, Type::ANY, Type::FLOAT, |context, _| Ok(context.random.f64().into())),
    function("randomUUID", 0..=0, Type::ANY, Type::STRING, |_, _| Ok(random_uuid().into())),
    function("timestamp", 0..=0, Type::ANY, Type::INTEGER, |context, _| {
        Ok(context.clock.epoch_milliseconds().into())
    }),
];

/// Rounds the decimal digits that the number prints as, so `round(2.675, 2)` is 2.68.
fn round(_: &mut Context, arguments: &[Value]) -> Evaluated {
    let number = float(&arguments[0])?;
    let places = arguments.get(1).map_or(Ok(0), integer)?;
    let places = i32::try_from(places.min(400)).ok().filter(|places| *places >= 0);
    let places = places.ok_or_else(|| out_of_range("the precision cannot be negative"))?;
    // To a whole number, ties go toward positive infinity.
    let usual = if places == 0 && number < 0.0 { "HALF_DOWN" } else { "HALF_UP" };
    let mode = arguments.get(2).map_or(Ok(usual), text)?;
    let scaled = shifted(number, places);
    let is_tie = scaled.fract().abs() == 0.5;
    let rounded = match mode {
        "UP" => scaled.abs().ceil().copysign(scaled),
        "DOWN" => scaled.trunc(),
        "CEILING" => scaled.ceil(),
        "FLOOR" => scaled.floor(),
        "HALF_DOWN" if is_tie => scaled.trunc(),
        "HALF_UP" | "HALF_DOWN" => scaled.round(),
        "HALF_EVEN" => scaled.round_ties_even(),
        _ => return Err(argument_error(format!("`{mode:.40}` is no rounding mode")).into()),
    };
    // Adding zero turns -0.0 into 0.0.
    Ok(Value::Float(if rounded == scaled || !scaled.is_finite() {
        number
    } else {
        shifted(rounded, -places) + 0.0
    }))
}

/// Moves the decimal point, without the error of a multiplication.
fn shifted(number: f64, places: i32) -> f64 {
    if places == 0 {
        return number;
    }
    let text = format_float(number);
    let (digits, exponent) = text.split_once('E').unwrap_or((&text, "0"));
    format!("{digits}e{}", exponent.parse().unwrap_or(0) + places).parse().unwrap_or(number)
}

/// Version 4. The generator has 64 bits of state, so each half comes from a keyed hash instead.
fn random_uuid() -> String {
    use std::hash::{BuildHasher, RandomState};
    let half = || u128::from(RandomState::new().hash_one(fastrand::u64(..)));
    let bits = (half() << 64 | half()) & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62;
    let hex = format!("{bits:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
