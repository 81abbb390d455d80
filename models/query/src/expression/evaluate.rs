//! Evaluates a term against a document.

use std::borrow::Cow;

use plait_core::Result;
use plait_value::{Object, Value};

use super::{Found, Term, Variable, is_truthy};
use crate::effort::Work;

/// What a term can see. A result may borrow from it for `'a`.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a, 'work> {
    pub root: &'a Object,
    pub work: &'work Work<'a>,
    frame: Option<&'a Frame<'a>>,
}

/// The variables that one `$let` or its kin binds.
struct Frame<'a> {
    values: &'a [Option<&'a Value>],
    outer: Option<&'a Frame<'a>>,
}

impl<'a, 'work> Scope<'a, 'work> {
    pub fn new(root: &'a Object, work: &'work Work<'a>) -> Self {
        Self { root, work, frame: None }
    }

    /// Runs `inner` with one more frame of variables.
    pub fn with<T>(self, values: &[Option<&Value>], inner: impl FnOnce(Scope<'_, '_>) -> T) -> T {
        let frame = Frame { values, outer: self.frame };
        inner(Scope { root: self.root, work: self.work, frame: Some(&frame) })
    }

    fn variable(self, variable: &Variable) -> Result<Option<&'a Value>> {
        match variable {
            Variable::OfContext(name) => self.work.context.variable(name),
            Variable::Local { frames_out, index } => {
                let frame = std::iter::successors(self.frame, |frame| frame.outer).nth(*frames_out);
                Ok(frame.expect("the parser saw its frame").values[*index])
            }
        }
    }
}

impl Term {
    pub fn value_of(&self, root: &Object, work: &Work<'_>) -> Result<Option<Value>> {
        self.owned(Scope::new(root, work))
    }

    pub fn is_true_of(&self, root: &Object, work: &Work<'_>) -> Result<bool> {
        self.is_true(Scope::new(root, work))
    }

    pub(super) fn owned(&self, scope: Scope<'_, '_>) -> Result<Option<Value>> {
        self.evaluate(scope)?.map(|value| scope.work.own(value)).transpose()
    }

    pub(super) fn is_true(&self, scope: Scope<'_, '_>) -> Result<bool> {
        scope.work.releasing(|| Ok(self.evaluate(scope)?.is_some_and(|value| is_truthy(&value))))
    }

    /// What it has built stays reserved until the term around it is done.
    pub(super) fn evaluate<'a>(&'a self, scope: Scope<'a, '_>) -> Result<Found<'a>> {
        let work = scope.work;
        work.charge(1)?;
        let found = work.releasing(|| self.compute(scope))?;
        if let Some(Cow::Owned(built @ (Value::String(_) | Value::Array(_) | Value::Object(_)))) =
            &found
        {
            work.reserve(built.memory_bytes())?;
            work.context.limits().check_nesting("a computed value", built.nesting())?;
        }
        Ok(found)
    }

    fn compute<'a>(&'a self, scope: Scope<'a, '_>) -> Result<Found<'a>> {
        match self {
            Self::Constant(value) => Ok(Some(Cow::Borrowed(value))),
            Self::Missing => Ok(None),
            Self::Field(path) => match path.names().split_first() {
                Some((name, rest)) => follow_field(scope.root, name, rest, scope.work),
                None => Ok(Some(Cow::Owned(scope.root.clone().into()))),
            },
            Self::Variable(variable, path) => match scope.variable(variable)? {
                Some(value) => follow(value, path.names(), scope.work),
                None => Ok(None),
            },
            Self::Array(terms) => {
                let items = terms.iter().map(|term| Ok(term.owned(scope)?.unwrap_or_default()));
                Ok(Some(Cow::Owned(Value::Array(items.collect::<Result<_>>()?))))
            }
            Self::Object(fields) => {
                let mut object = Object::with_capacity(fields.len());
                for (name, term) in fields {
                    if let Some(value) = term.owned(scope)? {
                        object.push(name, value);
                    }
                }
                Ok(Some(Cow::Owned(object.into())))
            }
            Self::Call(application) => application.evaluate(scope),
            Self::Binding(binding) => Ok(binding.evaluate(scope)?.map(Cow::Owned)),
        }
    }
}

/// Unlike in a filter, a path through an array gives an array, and a number is only a name.
fn follow<'a>(value: &'a Value, path: &[String], work: &Work<'_>) -> Result<Found<'a>> {
    match (value, path.split_first()) {
        (_, None) => Ok(Some(Cow::Borrowed(value))),
        (Value::Object(object), Some((name, rest))) => follow_field(object, name, rest, work),
        (Value::Array(items), Some((name, rest))) => {
            work.charge(items.len())?;
            let mut found = Vec::new();
            for object in items.iter().filter_map(Value::as_object) {
                if let Some(value) = follow_field(object, name, rest, work)? {
                    found.push(work.own(value)?);
                }
            }
            Ok(Some(Cow::Owned(found.into())))
        }
        _ => Ok(None),
    }
}

fn follow_field<'a>(
    object: &'a Object,
    name: &str,
    rest: &[String],
    work: &Work<'_>,
) -> Result<Found<'a>> {
    work.charge(object.len())?;
    object.get(name).map_or(Ok(None), |value| follow(value, rest, work))
}
