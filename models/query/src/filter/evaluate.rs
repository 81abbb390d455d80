//! The one matcher: whether a condition holds for a value.

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::{Comparison, Condition, Filter, ItemCondition, Test};
use crate::effort::Work;
use crate::path::{Numbers, Reached, Subject};
use crate::{kind, number};

pub(super) fn all_hold(parts: &[Condition], subject: Subject<'_>, work: &Work<'_>) -> Result<bool> {
    any_is(false, parts, subject, work).map(|found| !found)
}

fn any_is(truth: bool, parts: &[Condition], subject: Subject<'_>, work: &Work<'_>) -> Result<bool> {
    for part in parts {
        if part.holds(subject, work)? == truth {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Condition {
    fn holds(&self, subject: Subject<'_>, work: &Work<'_>) -> Result<bool> {
        work.charge(1)?;
        match (self, subject) {
            (Self::All(parts), _) => all_hold(parts, subject, work),
            (Self::Any(parts), _) => any_is(true, parts, subject, work),
            (Self::Not(part), _) => Ok(!part.holds(subject, work)?),
            (Self::Test(path, test), _) => Ok(test.holds_at(path.names(), subject, work)),
            (Self::Expression(term), Subject::Document(root)) => term.is_true_of(root, work),
            (Self::Expression(_), _) => Err(Error::internal("$expr was applied to an item")),
        }
    }
}

impl ItemCondition {
    pub fn accepts(&self, item: &Value, work: &Work<'_>) -> bool {
        let holds = match self {
            Self::Value(condition) => condition.holds(Subject::Item(item), work),
            Self::AsField(condition) => condition.holds(Subject::Named(item), work),
            Self::Subdocument(_) if !matches!(item, Value::Object(_) | Value::Array(_)) => {
                Ok(false)
            }
            Self::Subdocument(condition) => condition.holds(Subject::Item(item), work),
        };
        // Without `$expr`, it fails only if the work is stopped, and then no answer counts.
        holds.unwrap_or(false)
    }
}

impl Test {
    fn holds_at(&self, path: &[String], subject: Subject<'_>, work: &Work<'_>) -> bool {
        let mut passes = |reached| self.passes(reached, work);
        subject.any(path, Numbers::PositionsAndNames, work, &mut passes)
    }

    fn passes(&self, reached: Reached<'_>, work: &Work<'_>) -> bool {
        let value = match reached {
            Reached::Missing if matches!(self, Self::Exists | Self::Type(_)) => return false,
            Reached::Missing => &Value::Null,
            Reached::Field(value) | Reached::Item(value) => value,
        };
        let mut items = value.as_array().unwrap_or_default().iter().take_while(|_| work.spend(1));
        let looks_inside = matches!(reached, Reached::Field(_)) || matches!(self, Self::AnyItem(_));
        self.accepts(value, work) || looks_inside && items.any(|item| self.accepts_item(item, work))
    }

    /// Whether an array passes on account of this item.
    fn accepts_item(&self, item: &Value, work: &Work<'_>) -> bool {
        match self {
            Self::AnyItem(condition) => condition.accepts(item, work),
            Self::Size(_) => false,
            _ => self.accepts(item, work),
        }
    }

    /// Whether a value passes as a whole.
    fn accepts(&self, value: &Value, work: &Work<'_>) -> bool {
        match self {
            Self::Compare(comparison, operand) => comparison.holds(value, operand, work),
            Self::In(values) => values.binary_search_by(|listed| listed.compare(value)).is_ok(),
            Self::Matches(pattern) => match value {
                Value::String(text) => pattern.is_match(text, work),
                Value::Regex(regex) => **regex == pattern.source,
                _ => false,
            },
            Self::Exists => true,
            Self::Type(kinds) => kinds.contains(&kind::of(value)),
            Self::Remainder { divisor, remainder } => number::truncated(value)
                .is_some_and(|dividend| dividend.wrapping_rem(*divisor) == *remainder),
            Self::Size(size) => value.as_array().is_some_and(|items| items.len() == *size),
            Self::AnyItem(_) => false,
        }
    }
}

impl Comparison {
    fn holds(self, value: &Value, operand: &Value, work: &Work<'_>) -> bool {
        // Only MinKey and MaxKey bound other types than their own, and NaN is in no range.
        let comparable = matches!(operand, Value::MinKey | Value::MaxKey)
            || value.type_rank() == operand.type_rank() && value.is_nan() == operand.is_nan();
        comparable && {
            let order = work.compare(value, operand);
            match self {
                Self::Equal => order.is_eq(),
                Self::Greater => order.is_gt(),
                Self::GreaterOrEqual => order.is_ge(),
                Self::Less => order.is_lt(),
                Self::LessOrEqual => order.is_le(),
            }
        }
    }
}

impl Filter {
    /// What `$` means for the array at `place`: the first item that meets all the filter's tests
    /// of that array. If it takes several items to meet them, the last test that one meets decides.
    pub(crate) fn position_in(
        &self,
        document: &Object,
        place: &[String],
        items: &[Value],
        work: &Work<'_>,
    ) -> Result<usize> {
        let mut tests = Vec::new();
        for condition in &self.conditions {
            condition.tests_under(place, document, work, &mut tests)?;
        }
        let meets = |item: &Value, &(rest, test): &(&[String], &Test)| match (rest, item) {
            _ if !work.spend(1) => false,
            ([], _) => test.accepts_item(item, work),
            (_, Value::Object(object)) => test.holds_at(rest, Subject::Document(object), work),
            _ => false,
        };
        let meets_all = |item| !tests.is_empty() && tests.iter().all(|test| meets(item, test));
        let first_to_meet = |test| items.iter().position(|item| meets(item, test));
        let position = items.iter().position(meets_all);
        position.or_else(|| tests.iter().rev().find_map(first_to_meet)).ok_or_else(|| {
            Error::bad_request(format!(
                "the positional operator $ needs a filter that matches an item of {:?}",
                place.join(".")
            ))
        })
    }
}

impl Condition {
    /// The tests at or under `place` by which the document matches, each with the rest of its path.
    fn tests_under<'a>(
        &'a self,
        place: &[String],
        document: &Object,
        work: &Work<'_>,
        tests: &mut Vec<(&'a [String], &'a Test)>,
    ) -> Result<()> {
        work.charge(1)?;
        match self {
            Self::All(parts) => {
                for part in parts {
                    part.tests_under(place, document, work, tests)?;
                }
            }
            Self::Any(parts) => {
                let found = tests.len();
                for part in parts {
                    if tests.len() == found && part.holds(Subject::Document(document), work)? {
                        part.tests_under(place, document, work, tests)?;
                    }
                }
            }
            Self::Test(path, test) => match (path.names().strip_prefix(place), test) {
                (None, _) | (Some([]), Test::Exists | Test::Size(_)) => {}
                (Some(rest), _) => tests.push((rest, test)),
            },
            Self::Not(_) | Self::Expression(_) => {}
        }
        Ok(())
    }
}
