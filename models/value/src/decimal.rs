//! The numbers of IEEE 754's decimal128, with their trailing zeros: `1.50` stays `1.50`.
//!
//! Nothing here rounds. A number that needs more than 34 digits does not exist.

use std::cmp::Ordering;
use std::fmt;

const MAX_EXPONENT: i64 = 6111;
/// No double has more significant decimal digits than this.
const MAX_DOUBLE_DIGITS: usize = 767;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal {
    negative: bool,
    magnitude: Magnitude,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Magnitude {
    /// `coefficient` × 10^`exponent`.
    Finite {
        coefficient: u128,
        exponent: i64,
    },
    Infinite,
    NotANumber,
}

impl Decimal {
    pub const MAX_DIGITS: usize = 34;
    pub const MIN_EXPONENT: i64 = -6176;

    /// `None` if the text is not a number or cannot be held exactly.
    pub fn parse(text: &str) -> Option<Self> {
        let negative = text.starts_with('-');
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text).to_ascii_lowercase();
        let (mantissa, exponent) = match unsigned.as_str() {
            "nan" => return Some(Self { negative: false, magnitude: Magnitude::NotANumber }),
            "inf" | "infinity" => return Some(Self { negative, magnitude: Magnitude::Infinite }),
            number => number.split_once('e').unwrap_or((number, "0")),
        };
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = [whole, fraction].concat();
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let exponent = i64::from(exponent.parse::<i32>().ok()?) - fraction.len() as i64;
        Self::from_digits(negative, &digits, exponent)
    }

    /// Trades trailing zeros for exponent where that is needed to fit.
    fn from_digits(negative: bool, digits: &str, exponent: i64) -> Option<Self> {
        let digits = digits.trim_start_matches('0');
        let significant = digits.trim_end_matches('0');
        let magnitude = if significant.is_empty() {
            let exponent = exponent.clamp(Self::MIN_EXPONENT, MAX_EXPONENT);
            Magnitude::Finite { coefficient: 0, exponent }
        } else {
            let bare_exponent = exponent + (digits.len() - significant.len()) as i64;
            let spare_digits = Self::MAX_DIGITS.checked_sub(significant.len())? as i64;
            let lowest = Self::MIN_EXPONENT.max(bare_exponent - spare_digits);
            let highest = MAX_EXPONENT.min(bare_exponent);
            let exponent = (lowest <= highest).then(|| exponent.clamp(lowest, highest))?;
            let zeros = 10u128.pow((bare_exponent - exponent) as u32);
            Magnitude::Finite { coefficient: significant.parse::<u128>().ok()? * zeros, exponent }
        };
        Some(Self { negative, magnitude })
    }

    pub fn is_nan(self) -> bool {
        self.magnitude == Magnitude::NotANumber
    }

    /// True also for `-0`.
    pub fn is_negative(self) -> bool {
        self.negative
    }

    /// The coefficient and the exponent of ten of its magnitude, if that is finite.
    pub fn parts(self) -> Option<(u128, i64)> {
        match self.magnitude {
            Magnitude::Finite { coefficient, exponent } => Some((coefficient, exponent)),
            Magnitude::Infinite | Magnitude::NotANumber => None,
        }
    }

    pub fn nearest_double(self) -> f64 {
        self.to_string().parse().expect("a decimal's text is a double's too")
    }

    /// Numeric order, with NaN below every number.
    pub(crate) fn compare(self, other: Self) -> Ordering {
        self.place().cmp(&other.place())
    }

    pub(crate) fn compare_double(self, double: f64) -> Ordering {
        // Rounding keeps order, so all the digits matter only in a tie.
        match self.nearest_double().partial_cmp(&double) {
            Some(order) if order.is_ne() => order,
            _ => self.place().cmp(&Place::of_double(double)),
        }
    }

    fn place(self) -> Place {
        match self.magnitude {
            Magnitude::NotANumber => Place::NotANumber,
            Magnitude::Infinite => Place::new(self.negative, "1", i64::MAX),
            Magnitude::Finite { coefficient, exponent } => {
                let digits = coefficient.to_string();
                Place::new(self.negative, &digits, exponent + digits.len() as i64 - 1)
            }
        }
    }
}

impl From<i64> for Decimal {
    fn from(integer: i64) -> Self {
        let coefficient = integer.unsigned_abs().into();
        Self { negative: integer < 0, magnitude: Magnitude::Finite { coefficient, exponent: 0 } }
    }
}

/// IEEE 754's scientific string, which keeps the exponent.
impl fmt::Display for Decimal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.negative { "-" } else { "" };
        let (digits, exponent) = match self.magnitude {
            Magnitude::NotANumber => return formatter.write_str("NaN"),
            Magnitude::Infinite => return write!(formatter, "{sign}Infinity"),
            Magnitude::Finite { coefficient, exponent } => (coefficient.to_string(), exponent),
        };
        let leading_exponent = exponent + digits.len() as i64 - 1;
        if exponent > 0 || leading_exponent < -6 {
            let (first, rest) = digits.split_at(1);
            let point = if rest.is_empty() { "" } else { "." };
            return write!(formatter, "{sign}{first}{point}{rest}E{leading_exponent:+}");
        }
        let decimals = exponent.unsigned_abs() as usize;
        let padded = format!("{digits:0>width$}", width = decimals + 1);
        let (whole, fraction) = padded.split_at(padded.len() - decimals);
        let point = if fraction.is_empty() { "" } else { "." };
        write!(formatter, "{sign}{whole}{point}{fraction}")
    }
}

/// A point on the number line: the exponent of the first digit, then the digits.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    NotANumber,
    Negative(std::cmp::Reverse<(i64, String)>),
    Zero,
    Positive((i64, String)),
}

impl Place {
    fn new(negative: bool, digits: &str, leading_exponent: i64) -> Self {
        let size = (leading_exponent, digits.trim_end_matches('0').to_owned());
        match negative {
            _ if size.1.is_empty() => Self::Zero,
            true => Self::Negative(std::cmp::Reverse(size)),
            false => Self::Positive(size),
        }
    }

    fn of_double(double: f64) -> Self {
        let exact = format!("{:.MAX_DOUBLE_DIGITS$e}", double.abs());
        match exact.split_once('e') {
            Some((mantissa, exponent)) => {
                let exponent = exponent.parse().expect("a formatted exponent is an integer");
                Self::new(double < 0.0, &mantissa.replace('.', ""), exponent)
            }
            None if double.is_nan() => Self::NotANumber,
            None => Self::new(double < 0.0, "1", i64::MAX),
        }
    }
}
