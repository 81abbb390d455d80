//! From an expression's JSON to its terms.

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::{Application, Binding, Term, Variable};
use crate::Path;
use crate::field_name::is_operator;
use crate::parsing::Parsing;

/// MongoDB's variables for features that Plait lacks.
const UNSUPPORTED_VARIABLES: [&str; 6] =
    ["CLUSTER_TIME", "DESCEND", "KEEP", "PRUNE", "SEARCH_META", "USER_ROLES"];

impl Term {
    pub fn parse(expression: Value, parsing: &mut Parsing<'_>) -> Result<Self> {
        match expression {
            Value::String(text) if text.starts_with('$') => reference(&text, parsing),
            Value::Array(items) => {
                let terms = items.into_iter().map(|item| Self::parse(item, parsing));
                Ok(array(terms.collect::<Result<_>>()?))
            }
            Value::Object(fields) if fields.names().any(is_operator) => operation(fields, parsing),
            Value::Object(fields) => object(fields, parsing),
            constant => Ok(Self::Constant(constant)),
        }
    }

    pub(super) fn is_constant(&self) -> bool {
        matches!(self, Self::Constant(_))
    }

    fn into_constant(self) -> Option<Value> {
        if let Self::Constant(value) = self { Some(value) } else { None }
    }
}

/// `$a.b` or `$$name.a.b`.
fn reference(text: &str, parsing: &mut Parsing<'_>) -> Result<Term> {
    let (name, path) = match text.strip_prefix("$$") {
        None => ("ROOT", Some(&text[1..])),
        Some(rest) => rest.split_once('.').map_or((rest, None), |(name, path)| (name, Some(path))),
    };
    let path = match path {
        Some(path) => Path::parse(path, parsing.limits()).map_err(|error| error.at(text))?,
        None => Path::of_names(&[]),
    };
    let mut frames = parsing.frames.iter().rev().enumerate();
    let local = frames.find_map(|(frames_out, frame)| Some((frames_out, *frame.get(name)?)));
    Ok(match (name, local) {
        (_, Some((frames_out, index))) => {
            Term::Variable(Variable::Local { frames_out, index }, path)
        }
        ("ROOT" | "CURRENT", _) => {
            match path.names().first() {
                Some(field) => parsing.reads(field),
                None => parsing.reads_all(),
            }
            Term::Field(path)
        }
        ("REMOVE", _) => Term::Missing,
        _ if UNSUPPORTED_VARIABLES.contains(&name) => {
            return Err(Error::unsupported(format!("the variable $${name} is not supported")));
        }
        _ => {
            parsing.context.variable(name)?;
            Term::Variable(Variable::OfContext(name.to_owned()), path)
        }
    })
}

fn array(terms: Vec<Term>) -> Term {
    if terms.iter().all(Term::is_constant) {
        return Term::Constant(Value::Array(
            terms.into_iter().filter_map(Term::into_constant).collect(),
        ));
    }
    Term::Array(terms)
}

fn object(fields: Object, parsing: &mut Parsing<'_>) -> Result<Term> {
    let field = |(name, value): (String, Value)| {
        if name.is_empty() || name.contains('.') {
            return Err(Error::bad_request(format!(
                "{name:?} cannot name a field of an expression's object: it is empty or has a dot"
            )));
        }
        Ok((name, Term::parse(value, parsing)?))
    };
    let fields: Vec<_> = fields.into_iter().map(field).collect::<Result<_>>()?;
    if fields.iter().all(|(_, term)| term.is_constant()) {
        let constant = |(name, term): (String, Term)| Some((name, term.into_constant()?));
        return Ok(Term::Constant(Value::Object(
            fields.into_iter().filter_map(constant).collect(),
        )));
    }
    Ok(Term::Object(fields))
}

fn operation(fields: Object, parsing: &mut Parsing<'_>) -> Result<Term> {
    if fields.len() > 1 {
        let name = fields.names().find(|name| is_operator(name)).unwrap_or_default();
        return Err(Error::bad_request(format!("{name} must be the only field of its object")));
    }
    let (name, operand) = fields.into_iter().next().expect("it has an operator");
    Ok(match (name.as_str(), Binding::reader(&name)) {
        ("$literal" | "$const", _) => Term::Constant(operand),
        (_, Some(read)) => Term::Binding(Box::new(read(operand, parsing)?)),
        (_, None) => Term::Call(Box::new(Application::parse(&name, operand, parsing)?)),
    })
}
