//! A plan that has run, as JSON.

use std::fmt::Display;

use serde_json::{Value, json};

use super::{Operator, Plan, Step};

impl Plan {
    pub fn describe(&self) -> Value {
        describe(&self.steps)
    }
}

pub(super) fn list(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

/// The steps in the order in which rows pass them.
fn describe(steps: &[Step]) -> Value {
    let mut described = Vec::new();
    append(steps, &mut described);
    described.into()
}

fn append(steps: &[Step], described: &mut Vec<Value>) {
    use Operator::*;
    for step in steps {
        let (name, before, inside) = match &step.operator {
            Triple { .. } => ("triple", None, None),
            Path(_) => ("path", None, None),
            Graphs(_) => ("graphs", None, None),
            Values { .. } => ("values", None, None),
            Service(_) => ("service", None, None),
            Union(_) => ("union", None, None),
            Filter(_) => ("filter", None, None),
            Bind(..) => ("bind", None, None),
            Project(_) => ("project", None, None),
            Optional(inner) => ("optional", None, Some(inner)),
            Exists(inner, _) => ("exists", None, Some(inner)),
            Minus(inner) => ("minus", None, Some(inner)),
            HashJoin(join) => ("hash_join", None, Some(&join.inner)),
            Group(grouping) => ("group", Some(&grouping.inner), None),
            Sort(sorting) => ("sort", Some(&sorting.inner), None),
            Distinct(inner, _) => ("distinct", Some(inner), None),
            Slice { inner, .. } => ("slice", Some(inner), None),
        };
        before.into_iter().for_each(|inner| append(inner, described));
        let mut object = json!({ "step": name });
        if let Some(text) = step.text.as_deref().filter(|text| !text.is_empty()) {
            object["text"] = text.into();
        }
        object["estimated_rows"] = (step.estimated_rows.round() as u64).into();
        object["rows"] = step.rows.get().into();
        if let Some(inner) = inside {
            object["steps"] = describe(inner);
        }
        if let Union(branches) = &step.operator {
            object["branches"] = branches.iter().map(|branch| describe(branch)).collect();
        }
        described.push(object);
    }
}
