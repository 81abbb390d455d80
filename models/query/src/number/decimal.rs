//! IEEE 754's decimal128 arithmetic: the exact result, rounded half to even to 34 digits.

use num_bigint::{BigInt, BigUint, Sign};
use plait_value::Decimal;

/// A shift by this many digits takes any coefficient past all those that a result keeps.
const BEYOND_PRECISION: i64 = 2 * Decimal::MAX_DIGITS as i64 + 2;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rounding {
    HalfToEven,
    TowardZero,
    Down,
    Up,
}

/// `coefficient` × 10^`exponent`, of any size.
struct Exact {
    coefficient: BigInt,
    exponent: i64,
}

impl Exact {
    fn of(decimal: Decimal) -> Option<Self> {
        let (coefficient, exponent) = decimal.parts()?;
        let sign = if decimal.is_negative() { Sign::Minus } else { Sign::Plus };
        Some(Self { coefficient: BigInt::from_biguint(sign, coefficient.into()), exponent })
    }

    /// The coefficient for an exponent that is no greater.
    fn in_units_of(&self, exponent: i64) -> BigInt {
        &self.coefficient * BigInt::from(power_of_ten(self.exponent - exponent))
    }

    /// Drops the digits below 10^`exponent`.
    fn rounded_to(self, exponent: i64, rounding: Rounding) -> Self {
        if exponent <= self.exponent {
            return self;
        }
        let unit = power_of_ten(exponent - self.exponent);
        let (sign, magnitude) = self.coefficient.into_parts();
        let (kept, dropped) = (&magnitude / &unit, &magnitude % &unit);
        let grows = match rounding {
            _ if dropped == BigUint::ZERO => false,
            Rounding::HalfToEven => (dropped * 2u8, kept.bit(0)) > (unit, false),
            Rounding::TowardZero => false,
            Rounding::Down => sign == Sign::Minus,
            Rounding::Up => sign == Sign::Plus,
        };
        Self { coefficient: BigInt::from_biguint(sign, kept + u8::from(grows)), exponent }
    }

    fn to_decimal(&self) -> Option<Decimal> {
        Decimal::parse(&format!("{}e{}", self.coefficient, self.exponent))
    }

    fn nearest(self) -> Decimal {
        let digits = self.coefficient.magnitude().to_string().len() as i64;
        let lowest = Decimal::MIN_EXPONENT.max(self.exponent + digits - Decimal::MAX_DIGITS as i64);
        let overflow = if self.coefficient.sign() == Sign::Minus { -1.0 } else { 1.0 };
        let rounded = self.rounded_to(lowest, Rounding::HalfToEven).to_decimal();
        rounded.unwrap_or_else(|| from_double(overflow * f64::INFINITY, 1))
    }
}

fn power_of_ten(exponent: i64) -> BigUint {
    BigUint::from(10u8).pow(exponent as u32)
}

pub(crate) fn from_double(double: f64, digits: usize) -> Decimal {
    let decimals = if double == 0.0 { 0 } else { digits - 1 };
    Decimal::parse(&format!("{double:.decimals$e}")).expect("a decimal holds any double's range")
}

/// Where an operand is infinite or NaN, only the other's sign counts and whether it is zero.
fn combine(
    left: Decimal,
    right: Decimal,
    finite: impl FnOnce(Exact, Exact) -> Exact,
    not_finite: impl FnOnce(f64, f64) -> f64,
) -> Decimal {
    let outline = |decimal: Decimal| match decimal.parts() {
        None => decimal.nearest_double(),
        Some((0, _)) => 0.0,
        Some(_) if decimal.is_negative() => -1.0,
        Some(_) => 1.0,
    };
    match (Exact::of(left), Exact::of(right)) {
        (Some(left), Some(right)) => finite(left, right).nearest(),
        _ => from_double(not_finite(outline(left), outline(right)), 1),
    }
}

pub(crate) fn add(left: Decimal, right: Decimal) -> Decimal {
    let finite = |left: Exact, right: Exact| {
        let (mut low, high) =
            if left.exponent < right.exponent { (left, right) } else { (right, left) };
        if high.coefficient == BigInt::ZERO {
            return low;
        }
        // From this far down, a term only tips the rounding, and it does so wherever it lies.
        low.exponent = low.exponent.max(high.exponent - BEYOND_PRECISION);
        Exact { coefficient: high.in_units_of(low.exponent) + low.coefficient, ..low }
    };
    combine(left, right, finite, |left, right| left + right)
}

pub(crate) fn multiply(left: Decimal, right: Decimal) -> Decimal {
    let finite = |left: Exact, right: Exact| Exact {
        coefficient: left.coefficient * right.coefficient,
        exponent: left.exponent + right.exponent,
    };
    combine(left, right, finite, |left, right| left * right)
}

pub(crate) fn negate(decimal: Decimal) -> Decimal {
    multiply(decimal, Decimal::from(-1))
}

/// `right` is not zero.
pub(crate) fn divide(left: Decimal, right: Decimal) -> Decimal {
    let finite = |left: Exact, right: Exact| {
        let preferred_exponent = left.exponent - right.exponent;
        let dividend = left.in_units_of(left.exponent - BEYOND_PRECISION);
        let mut coefficient = &dividend / &right.coefficient;
        let mut exponent = preferred_exponent - BEYOND_PRECISION;
        if &dividend % &right.coefficient != BigInt::ZERO {
            // A last digit of 1 stands for the rest, so that it is not taken for a tie.
            let rest = BigInt::from_biguint(coefficient.sign(), 1u8.into());
            return Exact { coefficient: coefficient * 10u8 + rest, exponent: exponent - 1 };
        }
        while exponent < preferred_exponent && &coefficient % 10u8 == BigInt::ZERO {
            coefficient /= 10u8;
            exponent += 1;
        }
        Exact { coefficient, exponent }
    };
    combine(left, right, finite, |left, right| left / right)
}

/// `right` is not zero.
pub(crate) fn remainder(left: Decimal, right: Decimal) -> Decimal {
    if left.parts().is_some() && right.parts().is_none() && !right.is_nan() {
        return left;
    }
    let finite = |left: Exact, right: Exact| {
        let exponent = left.exponent.min(right.exponent);
        Exact { coefficient: left.in_units_of(exponent) % right.in_units_of(exponent), exponent }
    };
    combine(left, right, finite, |_, _| f64::NAN)
}

/// With exactly `places` decimals, as far as 34 digits allow.
pub(crate) fn round(decimal: Decimal, places: i64, rounding: Rounding) -> Decimal {
    let Some(exact) = Exact::of(decimal) else { return decimal };
    let coefficient = exact.rounded_to(-places, rounding).in_units_of(-places);
    Exact { coefficient, exponent: -places }.nearest()
}

pub(crate) fn truncated(decimal: Decimal) -> Option<i64> {
    let mut exact = Exact::of(decimal)?;
    exact.exponent = exact.exponent.clamp(-BEYOND_PRECISION, BEYOND_PRECISION);
    exact.rounded_to(0, Rounding::TowardZero).in_units_of(0).try_into().ok()
}
