//! What an expression gives, and how values compare.

use std::cmp::Ordering;

use oxrdf::vocab::xsd;
use oxrdf::{Literal, LiteralRef};
use oxsdatatypes::{Boolean, Decimal, Double, Float, Integer};
use spareval::ExpressionTerm;
use sparopt::algebra::Expression as Library;

use super::library;
use crate::sparql::row::Term;
use crate::term::{self, View, XSD};

/// A term keeps its spelling until something computes with it.
#[derive(Clone)]
pub(in crate::sparql) enum Value {
    Term(Term),
    Number(Number),
    Boolean(bool),
}

#[derive(Clone, Copy)]
pub(in crate::sparql) enum Number {
    Integer(Integer),
    Decimal(Decimal),
    Float(Float),
    Double(Double),
}

#[derive(Clone, Copy)]
pub(in crate::sparql) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
}

/// For the name of one of XML Schema's types.
fn is_integer_type(name: &str) -> bool {
    matches!(name, "integer" | "int" | "long" | "short" | "byte")
        || matches!(name, "unsignedLong" | "unsignedInt" | "unsignedShort" | "unsignedByte")
        || matches!(name, "positiveInteger" | "nonNegativeInteger")
        || matches!(name, "negativeInteger" | "nonPositiveInteger")
}

impl From<Term> for Value {
    fn from(term: Term) -> Self {
        Self::Term(term)
    }
}

impl Value {
    pub fn string(text: &str, language: Option<&str>) -> Self {
        Self::Term(Term::of(match language {
            Some(language) => LiteralRef::new_language_tagged_literal_unchecked(text, language),
            None => LiteralRef::new_simple_literal(text),
        }))
    }

    pub fn into_term(self) -> Term {
        Term::of(&match self {
            Self::Term(term) => return term,
            Self::Boolean(holds) => Literal::from(holds),
            Self::Number(Number::Integer(number)) => number.into(),
            Self::Number(Number::Decimal(number)) => number.into(),
            Self::Number(Number::Float(number)) => number.into(),
            Self::Number(Number::Double(number)) => number.into(),
        })
    }

    pub fn view(&self) -> Option<View<'_>> {
        if let Self::Term(term) = self { term::view(term).ok() } else { None }
    }

    /// The name and the text of a literal of one of XML Schema's types.
    fn typed(&self) -> Option<(&str, &str)> {
        match self.view()? {
            View::Typed { namespace: XSD, name, text } => Some((name, text)),
            _ => None,
        }
    }

    pub fn number(&self) -> Option<Number> {
        if let Self::Number(number) = self {
            return Some(*number);
        }
        match self.typed()? {
            (name, text) if is_integer_type(name) => text.parse().ok().map(Number::Integer),
            ("decimal", text) => text.parse().ok().map(Number::Decimal),
            ("double", text) => text.parse().ok().map(Number::Double),
            ("float", text) => text.parse().ok().map(Number::Float),
            _ => None,
        }
    }

    pub fn boolean(&self) -> Option<bool> {
        if let Self::Boolean(holds) = self {
            return Some(*holds);
        }
        let ("boolean", text) = self.typed()? else { return None };
        text.parse::<Boolean>().ok().map(bool::from)
    }

    /// The text and the language of a string.
    pub fn text(&self) -> Option<(&str, Option<&str>)> {
        match self.view()? {
            View::String(text) => Some((text, None)),
            View::Tagged { language, text } => Some((text, Some(language))),
            _ => None,
        }
    }

    pub fn plain_text(&self) -> Option<&str> {
        self.text().filter(|(_, language)| language.is_none()).map(|(text, _)| text)
    }

    /// What `STR` gives.
    pub fn spelling(self) -> Option<Self> {
        let term = self.into_term();
        Some(match term::view(&term).ok()? {
            View::Blank(_) => return None,
            View::String(_) => Self::Term(term),
            View::Iri { namespace, rest } => Self::string(&[namespace, rest].concat(), None),
            View::Tagged { text, .. } | View::Typed { text, .. } => Self::string(text, None),
        })
    }

    /// The effective boolean value.
    pub fn truth(&self) -> Option<bool> {
        if let Some(holds) = self.boolean() {
            return Some(holds);
        }
        if let Some(number) = self.number() {
            return Some(Boolean::from(number.double()).into());
        }
        match self.typed() {
            Some(("boolean" | "double" | "float", _)) => Some(false),
            // It is malformed, or too large to compute with.
            Some((name, text)) if name == "decimal" || is_integer_type(name) => {
                let mut digits = text.strip_prefix(['+', '-']).unwrap_or(text).bytes();
                let is_digit =
                    |byte: u8| byte.is_ascii_digit() || byte == b'.' && name == "decimal";
                Some(digits.clone().all(is_digit) && digits.any(|digit| digit > b'0'))
            }
            _ => self.text().map(|(text, _)| !text.is_empty()),
        }
    }

    /// `None` if the operator `=` is an error.
    pub fn equals(&self, other: &Self) -> Option<bool> {
        let is_itself_only = |value: &Self| {
            matches!(value.view(), Some(View::Iri { .. } | View::Blank(_) | View::Tagged { .. }))
        };
        if is_itself_only(self) || is_itself_only(other) {
            return Some(
                matches!((self, other), (Self::Term(own), Self::Term(other)) if own == other),
            );
        }
        match self.compare_alike(other) {
            Comparison::Decided(order) => Some(order == Some(Ordering::Equal)),
            Comparison::Undecided => None,
            Comparison::Unlike => library::binary(Library::Equal, self, other)?.boolean(),
        }
    }

    /// `None` if the operator `<` is an error, and `Some(None)` if either is NaN.
    pub fn compare(&self, other: &Self) -> Option<Option<Ordering>> {
        match self.compare_alike(other) {
            Comparison::Decided(order) => Some(order),
            Comparison::Undecided => None,
            Comparison::Unlike => {
                let holds = |operator| library::binary(operator, self, other)?.boolean();
                Some(Some(holds(Library::GreaterOrEqual)?.cmp(&holds(Library::LessOrEqual)?)))
            }
        }
    }

    fn compare_alike(&self, other: &Self) -> Comparison {
        if let Some((own, other)) = self.number().and_then(|own| Some((own, other.number()?))) {
            return Comparison::Decided(own.compare(other));
        }
        if let (Some(own), Some(other)) = (self.plain_text(), other.plain_text()) {
            return Comparison::Decided(Some(own.cmp(other)));
        }
        if let (Some(own), Some(other)) = (self.boolean(), other.boolean()) {
            return Comparison::Decided(Some(own.cmp(&other)));
        }
        // A time without a zone may be the same as one within 14 hours of it, or not.
        let order = match (self.temporal(), other.temporal()) {
            (
                Some(ExpressionTerm::DateTimeLiteral(own)),
                Some(ExpressionTerm::DateTimeLiteral(other)),
            ) => own.partial_cmp(&other),
            (Some(ExpressionTerm::DateLiteral(own)), Some(ExpressionTerm::DateLiteral(other))) => {
                own.partial_cmp(&other)
            }
            _ => return Comparison::Unlike,
        };
        order.map_or(Comparison::Undecided, |order| Comparison::Decided(Some(order)))
    }

    pub fn temporal(&self) -> Option<ExpressionTerm> {
        Some(match self.typed()? {
            ("dateTime" | "dateTimeStamp", text) => {
                ExpressionTerm::DateTimeLiteral(text.parse().ok()?)
            }
            ("date", text) => ExpressionTerm::DateLiteral(text.parse().ok()?),
            ("time", text) => ExpressionTerm::TimeLiteral(text.parse().ok()?),
            ("duration" | "dayTimeDuration" | "yearMonthDuration", text) => {
                ExpressionTerm::DurationLiteral(text.parse().ok()?)
            }
            _ => return None,
        })
    }

    pub fn datatype(self) -> Option<Self> {
        let term = self.into_term();
        Some(Self::Term(match term::view(&term).ok()? {
            View::Iri { .. } | View::Blank(_) => return None,
            View::String(_) => Term::of(xsd::STRING),
            View::Tagged { .. } => Term::of(oxrdf::vocab::rdf::LANG_STRING),
            View::Typed { namespace, name, .. } => {
                Term::of(oxrdf::NamedNodeRef::new_unchecked(&[namespace, name].concat()))
            }
        }))
    }
}

enum Comparison {
    Decided(Option<Ordering>),
    Undecided,
    Unlike,
}

/// Two numbers in the wider of their types.
enum Promoted {
    Integers(Integer, Integer),
    Decimals(Decimal, Decimal),
    Floats(Float, Float),
    Doubles(Double, Double),
}

impl Number {
    pub fn double(self) -> Double {
        match self {
            Self::Integer(number) => number.into(),
            Self::Decimal(number) => number.into(),
            Self::Float(number) => number.into(),
            Self::Double(number) => number,
        }
    }

    fn float(self) -> Option<Float> {
        match self {
            Self::Integer(number) => Some(number.into()),
            Self::Decimal(number) => Some(number.into()),
            Self::Float(number) => Some(number),
            Self::Double(_) => None,
        }
    }

    pub fn exact(self) -> Option<Decimal> {
        match self {
            Self::Integer(number) => Some(number.into()),
            Self::Decimal(number) => Some(number),
            Self::Float(_) | Self::Double(_) => None,
        }
    }

    fn promote(self, other: Self) -> Promoted {
        if let (Self::Integer(own), Self::Integer(other)) = (self, other) {
            Promoted::Integers(own, other)
        } else if let (Some(own), Some(other)) = (self.exact(), other.exact()) {
            Promoted::Decimals(own, other)
        } else if let (Some(own), Some(other)) = (self.float(), other.float()) {
            Promoted::Floats(own, other)
        } else {
            Promoted::Doubles(self.double(), other.double())
        }
    }

    fn compare(self, other: Self) -> Option<Ordering> {
        match self.promote(other) {
            Promoted::Integers(own, other) => own.partial_cmp(&other),
            Promoted::Decimals(own, other) => own.partial_cmp(&other),
            Promoted::Floats(own, other) => own.partial_cmp(&other),
            Promoted::Doubles(own, other) => own.partial_cmp(&other),
        }
    }

    /// `None` on overflow, and on an exact division by zero.
    pub fn apply(self, operator: Arithmetic, other: Self) -> Option<Self> {
        use Arithmetic::*;
        use Promoted::*;
        Some(match (self.promote(other), operator) {
            (Integers(left, right), Add) => Self::Integer(left.checked_add(right)?),
            (Integers(left, right), Subtract) => Self::Integer(left.checked_sub(right)?),
            (Integers(left, right), Multiply) => Self::Integer(left.checked_mul(right)?),
            (Integers(left, right), Divide) => {
                Self::Decimal(Decimal::from(left).checked_div(right)?)
            }
            (Decimals(left, right), Add) => Self::Decimal(left.checked_add(right)?),
            (Decimals(left, right), Subtract) => Self::Decimal(left.checked_sub(right)?),
            (Decimals(left, right), Multiply) => Self::Decimal(left.checked_mul(right)?),
            (Decimals(left, right), Divide) => Self::Decimal(left.checked_div(right)?),
            (Floats(left, right), Add) => Self::Float(left + right),
            (Floats(left, right), Subtract) => Self::Float(left - right),
            (Floats(left, right), Multiply) => Self::Float(left * right),
            (Floats(left, right), Divide) => Self::Float(left / right),
            (Doubles(left, right), Add) => Self::Double(left + right),
            (Doubles(left, right), Subtract) => Self::Double(left - right),
            (Doubles(left, right), Multiply) => Self::Double(left * right),
            (Doubles(left, right), Divide) => Self::Double(left / right),
        })
    }
}
