//! Describes a plan as Neo4j does: a tree of operators whose root produces the result.

use plait_cypher_syntax::ast::{Labels, Shortest, Unary};
use plait_property::{Direction, Value};
use serde_json::{Value as Json, json};

use super::{Method, Op, Plan, Program, Relation, Source, Traversal};
use crate::expr::{Expr, Slot};
use crate::functions::to_string;
use crate::query::{Action, Checked, Join};

/// The steps that are shown. Each is a level of the tree, and readers of JSON bound its depth.
const MAX_STEPS: usize = 50;

pub(crate) fn explain(checked: &Checked, plan: &Plan) -> Json {
    let mut explainer = Explainer { checked, plan, steps_left: MAX_STEPS };
    let input = explainer.program(&plan.main);
    operator("ProduceResults", checked.fields.join(", "), checked.fields.clone(), input)
}

fn operator(name: &str, details: String, identifiers: Vec<String>, children: Vec<Json>) -> Json {
    json!({
        "operatorType": name,
        "arguments": {"Details": details},
        "identifiers": identifiers,
        "children": children,
    })
}

struct Explainer<'e> {
    checked: &'e Checked,
    plan: &'e Plan<'e>,
    steps_left: usize,
}

impl Explainer<'_> {
    /// The last operator, if there is any.
    fn program(&mut self, program: &Program) -> Vec<Json> {
        let mut input = Vec::new();
        for (index, step) in program.steps.iter().enumerate() {
            let Some(steps_left) = self.steps_left.checked_sub(1) else {
                let details = format!("{} more steps", program.steps.len() - index);
                return vec![operator("Omitted", details, Vec::new(), input)];
            };
            self.steps_left = steps_left;
            let mut inner: Vec<&Program> = match &step.op {
                Op::Apply { programs, .. } => programs.iter().collect(),
                Op::Merge(_, search) => vec![search],
                _ => Vec::new(),
            };
            let plan = self.plan;
            step.op.expressions().into_iter().for_each(|expr| subqueries(expr, plan, &mut inner));
            input.extend(inner.into_iter().flat_map(|program| self.program(program)));
            let (name, details) = self.describe(&step.op);
            let identifiers = step.op.defines().into_iter().map(|slot| self.name(slot)).collect();
            input = vec![operator(name, details, identifiers, input)];
        }
        input
    }

    fn name(&self, slot: Slot) -> String {
        self.checked.variables[slot.0].name.clone().unwrap_or_else(|| format!("anon_{}", slot.0))
    }

    fn names(&self, slots: impl IntoIterator<Item = Slot>) -> String {
        slots.into_iter().map(|slot| self.name(slot)).collect::<Vec<_>>().join(", ")
    }

    fn describe(&self, op: &Op) -> (&'static str, String) {
        let defined = self.names(op.defines());
        match op {
            Op::Let(..) => ("Projection", defined),
            Op::Filter(condition) => ("Filter", self.sketch(condition)),
            Op::Find(_, source) => find(&defined, source),
            Op::Traverse(method, traversal) => self.traversal(method, traversal),
            Op::Apply { programs, .. } if programs.len() > 1 => ("Union", defined),
            Op::Apply { join: Join::Inner, .. } => ("Apply", defined),
            Op::Apply { join: Join::Optional, .. } => ("Optional", defined),
            Op::Apply { join: Join::Effects, .. } => ("Foreach", defined),
            Op::Merge(..) => ("Merge", defined),
            Op::Eager => ("Eager", defined),
            Op::Action(action) => match action {
                Action::Unwind(..) => ("Unwind", defined),
                Action::Procedure(procedure, _) => ("ProcedureCall", procedure.name.to_owned()),
                Action::Distinct(_) => ("Distinct", self.names(op.reads())),
                Action::Aggregate { .. } => ("EagerAggregation", defined),
                Action::Sort(_) => ("Sort", self.names(op.reads())),
                Action::Page { limit: None, .. } => ("Skip", defined),
                Action::Page { .. } => ("Limit", defined),
                Action::Create(_) => ("Create", defined),
                Action::Change(_) => ("Set", self.names(op.reads())),
                Action::Delete { detach: false, .. } => ("Delete", self.names(op.reads())),
                Action::Delete { detach: true, .. } => ("DetachDelete", self.names(op.reads())),
            },
        }
    }

    /// A condition as text. Its rarer parts are left as `...`.
    fn sketch(&self, expr: &Expr) -> String {
        let part = |part: &Expr| match part {
            Expr::Logic(..) => format!("({})", self.sketch(part)),
            _ => self.sketch(part),
        };
        let joined = |all: &[Expr], by: &str| all.iter().map(part).collect::<Vec<_>>().join(by);
        match expr {
            Expr::Variable(slot) => self.name(*slot),
            Expr::Parameter(index) => format!("${}", self.checked.parameters[*index].0),
            Expr::Constant(Value::String(text)) => format!("{text:?}"),
            Expr::Constant(value) if let Ok(Value::String(text)) = to_string(value) => {
                text.to_string()
            }
            Expr::Property(base, key) => format!("{}.{key}", part(base)),
            Expr::HasLabels(base, Labels::Name(label)) => format!("{}:{label}", part(base)),
            Expr::HasLabels(base, Labels::All(all)) if all.is_empty() => {
                format!("{} IS NOT NULL", part(base))
            }
            Expr::Unary(Unary::IsNotNull, operand) => format!("{} IS NOT NULL", part(operand)),
            Expr::Unary(Unary::IsNull, operand) => format!("{} IS NULL", part(operand)),
            Expr::Unary(Unary::Not, operand) => format!("NOT {}", part(operand)),
            Expr::Logic(logic, all) => joined(all, &format!(" {logic:?} ").to_uppercase()),
            Expr::Comparison(first, rest) => rest.iter().fold(part(first), |text, (how, right)| {
                text + " " + how.symbol() + " " + &part(right)
            }),
            Expr::Test(test, left, right) => {
                format!("{} {} {}", part(left), test.symbol(), part(right))
            }
            Expr::Call(function, all) => format!("{}({})", function.name, joined(all, ", ")),
            Expr::Subquery { .. } => "{ subquery }".into(),
            _ => "...".into(),
        }
    }

    fn traversal(&self, method: &Method, traversal: &Traversal) -> (&'static str, String) {
        let Traversal { hop, from, to, to_is_bound, direction, length, .. } = traversal;
        let name = match (method, to_is_bound) {
            (Method::Endpoints { .. }, _) => "ProjectEndpoints",
            (Method::Expand, false) => "Expand(All)",
            (Method::Expand, true) => "Expand(Into)",
            (Method::Trails, false) => "VarLengthExpand(All)",
            (Method::Trails, true) => "VarLengthExpand(Into)",
            (Method::Reach, _) => "VarLengthExpand(Pruning,BFS)",
            _ if hop.shortest == Some(Shortest::All) => "AllShortestPaths",
            _ => "ShortestPath",
        };
        let kinds =
            if hop.kinds.is_empty() { String::new() } else { format!(":{}", hop.kinds.join("|")) };
        let length = match (hop.length, length.max) {
            (None, _) => String::new(),
            (_, usize::MAX) => format!("*{}..", length.min),
            (_, max) => format!("*{}..{max}", length.min),
        };
        let (tail, head) = match direction {
            Direction::Outgoing => ("", ">"),
            Direction::Incoming => ("<", ""),
            Direction::Both => ("", ""),
        };
        let (from, to) = (self.name(*from), self.name(*to));
        (name, format!("({from}){tail}-[{kinds}{length}]-{head}({to})"))
    }
}

fn find(name: &str, source: &Source) -> (&'static str, String) {
    let with = |label: &Option<&str>| label.map_or(name.to_owned(), |it| format!("{name}:{it}"));
    match source {
        Source::Nodes { label: None } => ("AllNodesScan", name.into()),
        Source::Nodes { label } => ("NodeByLabelScan", with(label)),
        Source::Edges { kind: None } => ("AllRelationshipsScan", name.into()),
        Source::Edges { kind } => ("RelationshipTypeScan", with(kind)),
        Source::NodesById(_) => ("NodeByIdSeek", name.into()),
        Source::EdgesById(_) => ("RelationshipByIdSeek", name.into()),
        Source::Table { label, keys, .. } => {
            ("ValueHashJoin", format!("{}({})", with(label), keys.join(", ")))
        }
        Source::Index(index, terms) => {
            let is_range =
                terms.iter().any(|it| !matches!(it.relation, Relation::Equal | Relation::In));
            let operator = match (index.is_unique, is_range) {
                (false, false) => "NodeIndexSeek",
                (false, true) => "NodeIndexSeekByRange",
                (true, false) => "NodeUniqueIndexSeek",
                (true, true) => "NodeUniqueIndexSeekByRange",
            };
            let keys = index.properties.join(", ");
            (operator, format!("{name}:{}({keys}) by the index {}", index.label, index.name))
        }
    }
}

fn subqueries<'p>(expr: &Expr, plan: &'p Plan<'p>, found: &mut Vec<&'p Program<'p>>) {
    if let Expr::Subquery { index, .. } = expr {
        found.push(&plan.subqueries[*index]);
    }
    expr.each_operand(&mut |operand| subqueries(operand, plan, found));
}
