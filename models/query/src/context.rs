//! What a query runs under: its limits, its deadline and its variables.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use plait_core::{Error, Limits, Result};
use plait_value::{Parser, Value};

use crate::effort::past_deadline;

const NOW: &str = "NOW";

/// Made once for a request, so that `$$NOW` is the same for all its documents. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Context {
    limits: Limits,
    deadline: Instant,
    now: Value,
    variables: Arc<BTreeMap<String, Option<Arc<Value>>>>,
}

impl Context {
    pub fn new(limits: &Limits, deadline: Instant) -> Self {
        let now = Value::Date(jiff::Timestamp::now().as_millisecond());
        Self { limits: *limits, deadline, now, variables: Arc::default() }
    }

    /// Binds `$$name`, perhaps to "missing". Parsing looks only at names, and evaluation at the
    /// context that it is given.
    pub fn with_variable(mut self, name: &str, value: impl Into<Option<Value>>) -> Result<Self> {
        check_variable_name(name)?;
        Arc::make_mut(&mut self.variables).insert(name.to_owned(), value.into().map(Arc::new));
        Ok(self)
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// The variables, for another node or a cursor: each in an array, which is empty for "missing".
    pub fn to_bytes(&self) -> Vec<u8> {
        let variables = self.variables.iter().map(|(name, value)| {
            (name.clone(), Value::Array(Vec::from_iter(value.as_deref().cloned())))
        });
        Value::Object(variables.chain([(NOW.into(), self.now.clone())]).collect()).to_json()
    }

    /// Trusts nothing in `bytes`.
    pub fn from_bytes(bytes: &[u8], limits: &Limits, deadline: Instant) -> Result<Self> {
        let damaged = || Error::bad_request("the query's variables are damaged");
        let Ok(Value::Object(mut variables)) = Parser::extended(limits).envelope(2).parse(bytes)
        else {
            return Err(damaged());
        };
        let Some(now @ Value::Date(_)) = variables.remove(NOW) else { return Err(damaged()) };
        let unbound = Self { limits: *limits, deadline, now, variables: Arc::default() };
        variables.into_iter().try_fold(unbound, |context, (name, wrapped)| match wrapped {
            Value::Array(mut wrapped) => context.with_variable(&name, wrapped.pop()),
            _ => Err(damaged()),
        })
    }

    /// For work that is not counted in steps.
    pub(crate) fn check_deadline(&self) -> Result<()> {
        if Instant::now() < self.deadline { Ok(()) } else { Err(past_deadline()) }
    }

    pub(crate) fn now(&self) -> &Value {
        &self.now
    }

    pub(crate) fn variable(&self, name: &str) -> Result<Option<&Value>> {
        if name == NOW {
            return Ok(Some(&self.now));
        }
        match self.variables.get(name) {
            Some(value) => Ok(value.as_deref()),
            None => Err(Error::bad_request(format!("the variable $${name} is not defined"))),
        }
    }
}

/// Names that start with a capital are MongoDB's own.
pub(crate) fn check_variable_name(name: &str) -> Result<()> {
    let starts_well =
        name.starts_with(|first: char| first.is_ascii_lowercase() || !first.is_ascii());
    let is_allowed = |part: char| part.is_ascii_alphanumeric() || part == '_' || !part.is_ascii();
    if starts_well && name.chars().all(is_allowed) {
        return Ok(());
    }
    Err(Error::bad_request(format!(
        "{name:?} cannot name a variable: start with a small letter, then use letters, digits and _"
    )))
}
