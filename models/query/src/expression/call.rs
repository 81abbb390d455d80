//! What an operator sees of its operands. Each is evaluated when it is asked for, and a typed one
//! that is null or missing ends the call with null, unless the operator says otherwise.

use std::borrow::Cow;
use std::fmt::Display;

use plait_core::Error;
use plait_value::Value;

use super::Found;
use super::evaluate::Scope;
use super::operator::{Application, Operands};
use crate::effort::Work;
use crate::number;

/// Why a call ends early.
pub(super) enum Stop {
    /// Its result is null.
    Null,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) type Flow<T> = Result<T, Stop>;

pub(super) struct Call<'a, 'work> {
    pub application: &'a Application,
    pub scope: Scope<'a, 'work>,
}

impl<'a> Call<'a, '_> {
    pub fn work(&self) -> &Work<'a> {
        self.scope.work
    }

    pub fn count(&self) -> usize {
        self.application.operands.len()
    }

    /// Whether the operand was written.
    pub fn has(&self, index: usize) -> bool {
        self.application.operand(index).is_some()
    }

    pub fn found(&self, index: usize) -> Flow<Found<'a>> {
        match self.application.operand(index) {
            Some(term) => Ok(term.evaluate(self.scope)?),
            None => Ok(None),
        }
    }

    pub fn is_true(&self, index: usize) -> Flow<bool> {
        Ok(self.application.operand(index).map_or(Ok(false), |term| term.is_true(self.scope))?)
    }

    pub fn value(&self, index: usize) -> Flow<Cow<'a, Value>> {
        self.found(index)?.filter(|value| !matches!(**value, Value::Null)).ok_or(Stop::Null)
    }

    pub fn number(&self, index: usize) -> Flow<Value> {
        /// The most that arithmetic on a decimal takes, at the ends of its range.
        const DECIMAL_STEPS: usize = 4096;
        match self.value(index)? {
            decimal if matches!(*decimal, Value::Decimal(_)) => {
                self.work().charge(DECIMAL_STEPS)?;
                Ok(decimal.into_owned())
            }
            number if number.is_number() => Ok(number.into_owned()),
            other => Err(self.wrong_type(index, "a number", &other)),
        }
    }

    pub fn integer(&self, index: usize) -> Flow<i64> {
        let value = self.value(index)?;
        number::whole(&value).ok_or_else(|| self.wrong_type(index, "a whole number", &value))
    }

    /// A position or a length, which cannot be null.
    pub fn size(&self, index: usize) -> Flow<usize> {
        let size = self.required(index, Self::integer)?;
        size.try_into().map_err(|_| self.wrong(index, "0 or more", size))
    }

    pub fn text(&self, index: usize) -> Flow<Cow<'a, str>> {
        let text: Cow<'a, str> = match self.value(index)? {
            Cow::Borrowed(Value::String(text)) => Cow::Borrowed(text),
            Cow::Owned(Value::String(text)) => Cow::Owned(text),
            other => return Err(self.wrong_type(index, "a string", &other)),
        };
        self.work().charge_bytes(text.len())?;
        Ok(text)
    }

    pub fn array(&self, index: usize) -> Flow<Cow<'a, [Value]>> {
        let items: Cow<'a, [Value]> = match self.value(index)? {
            Cow::Borrowed(Value::Array(items)) => Cow::Borrowed(items),
            Cow::Owned(Value::Array(items)) => Cow::Owned(items),
            other => return Err(self.wrong_type(index, "an array", &other)),
        };
        self.work().charge(items.len())?;
        Ok(items)
    }

    pub fn owned_array(&self, index: usize) -> Flow<Vec<Value>> {
        match self.array(index)? {
            Cow::Borrowed(items) => self.copies(items),
            Cow::Owned(items) => Ok(items),
        }
    }

    pub fn copies<'v>(&self, items: impl IntoIterator<Item = &'v Value>) -> Flow<Vec<Value>> {
        items.into_iter().map(|item| Ok(self.work().copy(item)?)).collect()
    }

    /// An operand for which null is an error.
    pub fn required<T>(&self, index: usize, read: fn(&Self, usize) -> Flow<T>) -> Flow<T> {
        self.nullable(index, read)?
            .ok_or_else(|| self.fail(format_args!("{} is null or missing", self.describe(index))))
    }

    /// An operand for which null does not end the call.
    pub fn nullable<T>(&self, index: usize, read: fn(&Self, usize) -> Flow<T>) -> Flow<Option<T>> {
        match read(self, index) {
            Err(Stop::Null) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// An operand that may be left out.
    pub fn optional<T>(&self, index: usize, read: fn(&Self, usize) -> Flow<T>) -> Flow<Option<T>> {
        self.has(index).then(|| read(self, index)).transpose()
    }

    /// An operand that stands in for null, as `onNull` does.
    pub fn found_or_null(&self, index: usize) -> Flow<Found<'a>> {
        if self.has(index) { self.found(index) } else { Err(Stop::Null) }
    }

    pub fn fail(&self, problem: impl Display) -> Stop {
        Error::query_failed(format!("{}: {problem}", self.application.operator.name)).into()
    }

    pub fn wrong(&self, index: usize, wanted: &str, found: impl Display) -> Stop {
        self.fail(format_args!("{} must be {wanted}, not {found}", self.describe(index)))
    }

    pub fn wrong_type(&self, index: usize, wanted: &str, found: &Value) -> Stop {
        self.wrong(index, wanted, found.type_name())
    }

    fn describe(&self, index: usize) -> String {
        match self.application.operator.operands {
            Operands::Named(names) | Operands::Either(names) => {
                names[index].trim_end_matches('?').to_owned()
            }
            _ if self.count() == 1 => "its operand".to_owned(),
            _ => format!("operand {}", index + 1),
        }
    }
}
