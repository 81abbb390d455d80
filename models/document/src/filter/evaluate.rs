//! The one matcher: whether a condition holds for a value.

use plait_value::Value;

use super::{Comparison, Condition, Test};
use crate::effort::Meter;
use crate::path::{Numbers, Reached};

impl Condition {
    pub(super) fn holds(&self, root: &Value, meter: &Meter) -> bool {
        if !meter.spend(1) {
            return false;
        }
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(root, meter)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(root, meter)),
            Self::Not(part) => !part.holds(root, meter),
            Self::Test(path, test) => {
                let mut passes = |reached| test.passes(reached, meter);
                path.any(root, Numbers::PositionsAndNames, meter, &mut passes)
            }
        }
    }
}

impl Test {
    fn passes(&self, reached: Reached<'_>, meter: &Meter) -> bool {
        let value = match reached {
            Reached::Missing => &Value::Null,
            Reached::Field(value) | Reached::Item(value) => value,
        };
        let items = if let Value::Array(items) = value { items.as_slice() } else { &[] };
        let mut items = items.iter().take_while(|_| meter.spend(1));
        let mut itself_or_an_item = |test: &dyn Fn(&Value) -> bool| {
            test(value) || matches!(reached, Reached::Field(_)) && items.any(test)
        };
        match self {
            Self::Compare(comparison, operand) => {
                itself_or_an_item(&|value| comparison.holds(value, operand))
            }
            Self::In(values) => itself_or_an_item(&|value| {
                values.binary_search_by(|listed| listed.compare(value)).is_ok()
            }),
            Self::Exists => !matches!(reached, Reached::Missing),
            Self::Size(size) => matches!(value, Value::Array(items) if items.len() == *size),
            Self::Item(condition) => items.any(|item| condition.holds(item, meter)),
            Self::Subdocument(condition) => items.any(|item| {
                matches!(item, Value::Object(_) | Value::Array(_)) && condition.holds(item, meter)
            }),
        }
    }
}

impl Comparison {
    fn holds(self, value: &Value, operand: &Value) -> bool {
        // Only MinKey and MaxKey bound other types than their own, and NaN is in no range.
        let comparable = matches!(operand, Value::MinKey | Value::MaxKey)
            || value.type_rank() == operand.type_rank() && value.is_nan() == operand.is_nan();
        comparable
            && match self {
                Self::Equal => value.compare(operand).is_eq(),
                Self::Greater => value.compare(operand).is_gt(),
                Self::GreaterOrEqual => value.compare(operand).is_ge(),
                Self::Less => value.compare(operand).is_lt(),
                Self::LessOrEqual => value.compare(operand).is_le(),
            }
    }
}
