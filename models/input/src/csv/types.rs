//! The types that a user can ask CSV values to have. No conversion loses a digit.

use std::str::FromStr;

use plait_core::{Error, Limits, Result};
use plait_value::{Parser, Value};

use crate::JsonDialect;
use crate::records::quote_briefly;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Type {
    #[default]
    Text,
    /// A number or a boolean where the text plainly is one, and otherwise text.
    Auto,
    Integer,
    Number,
    Boolean,
    Json,
}

/// `auto`, or a list such as `age:integer,price:number`, or both: `auto,zip:text`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Types {
    others: Type,
    columns: Vec<(String, Type)>,
}

impl FromStr for Types {
    type Err = Error;

    fn from_str(list: &str) -> Result<Self> {
        let mut types = Self::default();
        for item in list.split(',') {
            match item.rsplit_once(':') {
                Some((column, name)) => types.columns.push((column.to_owned(), name.parse()?)),
                None => types.others = item.parse()?,
            }
        }
        Ok(types)
    }
}

impl Types {
    /// The key stays text unless it is named, so that `1.0` and `1.00` stay two keys.
    pub(super) fn of_columns(
        &self,
        count: usize,
        key_column: Option<usize>,
        find: impl Fn(&str) -> Result<usize>,
    ) -> Result<Vec<Type>> {
        let mut types = vec![self.others; count];
        if let Some(key_column) = key_column {
            types[key_column] = Type::Text;
        }
        for (name, value_type) in &self.columns {
            types[find(name).map_err(|error| error.at("the option types"))?] = *value_type;
        }
        Ok(types)
    }
}

impl FromStr for Type {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "text" | "string" => Ok(Self::Text),
            "auto" => Ok(Self::Auto),
            "integer" | "int" => Ok(Self::Integer),
            "number" | "double" => Ok(Self::Number),
            "boolean" | "bool" => Ok(Self::Boolean),
            "json" => Ok(Self::Json),
            _ => Err(Error::bad_request(format!(
                "unknown type {name:?}: expected auto, or a list such as age:integer,zip:text \
                 with the types text, integer, number, boolean and json"
            ))),
        }
    }
}

impl Type {
    pub(super) fn convert(
        self,
        text: &str,
        dialect: JsonDialect,
        limits: &Limits,
    ) -> Result<Value> {
        let (value, expected) = match self {
            Self::Text => return Ok(text.into()),
            Self::Auto => return Ok(infer(text)),
            Self::Json => {
                let parser = if dialect.extended { Parser::extended } else { Parser::plain };
                return parser(limits).parse(text.as_bytes()).map_err(|e| e.at("in its JSON"));
            }
            Self::Integer => {
                let whole = number(text).and_then(|number| number.as_whole_number());
                (whole.map(Value::Integer), "a 64-bit integer such as -1234, with no leading zero")
            }
            Self::Number => {
                (number(text), "a number such as -1234.5 that 64 bits hold, with no leading zero")
            }
            Self::Boolean => (boolean(text), "true or false"),
        };
        value.ok_or_else(|| {
            Error::bad_request(format!("expected {expected}, found {}", quote_briefly(text)))
        })
    }
}

pub(super) fn infer(text: &str) -> Value {
    let trimmed = text.trim();
    // Codes such as `12E3` are likelier than numbers spelled so.
    let code = trimmed.contains(['e', 'E']) && !trimmed.contains(['.', '+', '-']);
    let number = if code { None } else { number(trimmed) };
    number.or_else(|| boolean(trimmed)).unwrap_or_else(|| text.into())
}

/// A number as JSON spells it, which rules out `007`, `+1` and `1,5`, unless a double rounds it.
fn number(text: &str) -> Option<Value> {
    /// Up to here every decimal survives a double.
    const SAFE_DIGITS: usize = 15;
    if !text.starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
        return None;
    }
    let value = Parser::stored().parse(text.as_bytes()).ok()?;
    let Value::Double(double) = value else { return Some(value) };
    let digits = significant_digits(text);
    let exact = digits.len() <= SAFE_DIGITS
        || digits == significant_digits(&format!("{double:e}"))
        || (digits.len() <= SAFE_DIGITS + 2
            && digits == significant_digits(&format!("{double:.*e}", digits.len() - 1)));
    exact.then_some(value)
}

fn significant_digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
}

fn boolean(text: &str) -> Option<Value> {
    let spelled = |word: &str| text.eq_ignore_ascii_case(word);
    (spelled("true") || spelled("false")).then(|| Value::Bool(spelled("true")))
}
