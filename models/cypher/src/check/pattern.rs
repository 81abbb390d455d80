//! Patterns to match. Their labels and properties become conditions like those of `WHERE`.

use plait_core::{Error, Result};
use plait_cypher_syntax::Reason;
use plait_cypher_syntax::ast::{self, Arrow, Comparison, ExprKind, Labels, Quantifier};
use plait_property::{Direction, Name};

use super::Checker;
use crate::expr::{Expr, Iteration, Slot};
use crate::query::{Hop, Pattern};
use crate::types::Type;

/// Every edge of a pattern must differ from every other, so the work grows with the square.
const MAX_PATTERN_NODES: usize = 500;

impl Pattern {
    pub(super) fn new(first_slot: Slot) -> Self {
        Self { first_slot, nodes: vec![], hops: vec![], paths: vec![], conditions: vec![] }
    }

    /// The slots that matching binds.
    pub(crate) fn new_slots(&self) -> Vec<Slot> {
        let (edges, paths) =
            (self.hops.iter().map(|hop| &hop.slot), self.paths.iter().map(|it| &it.0));
        let slots = self.nodes.iter().chain(edges).chain(paths);
        slots.copied().filter(|slot| *slot >= self.first_slot).collect()
    }

    pub(super) fn has_shortest_path(&self) -> bool {
        self.hops.iter().any(|hop| hop.shortest.is_some())
    }

    pub(super) fn add_node(&mut self, slot: Slot) {
        if self.nodes.contains(&slot) {
            return;
        }
        self.nodes.push(slot);
        if slot < self.first_slot {
            // No labels at all: true of any node, but not of null.
            self.conditions.push(has_labels(slot, Labels::All(Vec::new())));
        }
    }
}

impl<'t> Checker<'t> {
    pub(super) fn pattern(
        &mut self,
        paths: &'t [ast::PathPattern],
        filter: Option<&'t ast::Expr>,
    ) -> Result<Pattern> {
        self.check_pattern_size(paths)?;
        let mut pattern = Pattern::new(self.next_slot());
        // A condition may name any variable of the pattern, so all are declared first.
        let mut elements = Vec::new();
        for path in paths {
            self.path(path, &mut pattern, &mut elements)?;
        }
        for (element, slot, edge) in elements {
            let conditions = &mut pattern.conditions;
            match edge {
                Some(ast::EdgePattern { length: Some(_), .. }) => {
                    self.conditions_on_each(element, slot, conditions)?;
                }
                _ => self.element_conditions(element, slot, edge.is_some(), conditions)?,
            }
        }
        self.conditions(filter, &mut pattern.conditions)?;
        Ok(pattern)
    }

    pub(super) fn check_pattern_size(&self, paths: &[ast::PathPattern]) -> Result<()> {
        if paths.iter().map(|path| 1 + path.hops.len()).sum::<usize>() <= MAX_PATTERN_NODES {
            return Ok(());
        }
        let message = format!("a pattern to match has at most {MAX_PATTERN_NODES} nodes");
        Err(paths[0].start.at.locate(self.text, Error::limit_exceeded(message)))
    }

    fn path(
        &mut self,
        path: &'t ast::PathPattern,
        pattern: &mut Pattern,
        elements: &mut Vec<(&'t ast::Element, Slot, Option<&'t ast::EdgePattern>)>,
    ) -> Result<()> {
        let start = self.element(&path.start, Type::NODE)?;
        pattern.add_node(start);
        elements.push((&path.start, start, None));
        let (mut left, mut edges) = (start, Vec::new());
        for (edge, node) in &path.hops {
            let kind = if edge.length.is_some() { Type::EDGE.list() } else { Type::EDGE };
            let slot = self.element(&edge.element, kind)?;
            if pattern.hops.iter().any(|hop| hop.slot == slot) {
                let message = "a relationship cannot occur twice in one pattern";
                let reason = Reason::RelationshipUniquenessViolation;
                return Err(self.error(reason, edge.element.at, message));
            }
            let right = self.element(node, Type::NODE)?;
            pattern.add_node(right);
            pattern.hops.push(Hop { shortest: path.shortest, ..hop(edge, left, slot, right) });
            elements.extend([(&edge.element, slot, Some(edge)), (node, right, None)]);
            edges.push(slot);
            left = right;
        }
        if path.shortest.is_some() && !matches!(edges[..], [slot] if slot >= pattern.first_slot) {
            let message = "a shortest path has one relationship, whose variable is new";
            return Err(self.error(Reason::InvalidRelationshipPattern, path.start.at, message));
        }
        if let Some(name) = &path.variable {
            pattern.paths.push((self.declare(name, Type::PATH)?, Expr::Path { start, edges }));
        }
        Ok(())
    }

    /// The slot of the variable, which is declared if it is new.
    pub(super) fn element(&mut self, element: &'t ast::Element, kind: Type) -> Result<Slot> {
        let Some(ast::Name { text, at }) = &element.variable else { return Ok(self.new_slot()) };
        match self.find(text, *at)? {
            None => Ok(self.bind(text, kind)),
            Some(binding) if binding.kind.may_be(kind) => Ok(binding.slot),
            Some(binding) => {
                let message = format!("`{text}` is a {}, not a {kind}", binding.kind);
                Err(self.error(Reason::VariableTypeConflict, *at, message))
            }
        }
    }

    fn element_conditions(
        &mut self,
        element: &'t ast::Element,
        slot: Slot,
        is_edge: bool,
        conditions: &mut Vec<Expr>,
    ) -> Result<()> {
        match &element.labels {
            // The hop has the types.
            Some(labels) if is_edge && labels.alternatives().is_some() => {}
            Some(labels) => has_labels(slot, labels.clone()).into_conjuncts(conditions),
            None => {}
        }
        for (key, value) in self.property_entries(element)? {
            let value = self.expression(value)?;
            conditions.push(self.property_is(slot, key, value));
        }
        self.conditions(element.filter.as_ref(), conditions)
    }

    /// `[r* {k: 1}]` means `all(e IN r WHERE e.k = 1)`.
    fn conditions_on_each(
        &mut self,
        element: &'t ast::Element,
        list: Slot,
        conditions: &mut Vec<Expr>,
    ) -> Result<()> {
        if let Some(filter) = &element.filter {
            let message = "WHERE cannot stand inside a relationship of variable length";
            return Err(self.error(Reason::InvalidRelationshipPattern, filter.at, message));
        }
        let (variable, mut tests) = (self.new_slot(), Vec::new());
        self.element_conditions(element, variable, true, &mut tests)?;
        conditions.extend(tests.into_iter().map(|test| {
            let (quantifier, list) = (Some(Quantifier::All), Expr::Variable(list));
            let all = Iteration { quantifier, variable, list, filter: Some(test), map: None };
            Expr::Iteration(all.into())
        }));
        Ok(())
    }

    pub(super) fn property_entries(
        &self,
        element: &'t ast::Element,
    ) -> Result<&'t [(String, ast::Expr)]> {
        match &element.properties {
            None => Ok(&[]),
            Some(ast::Expr { kind: ExprKind::Map(entries), .. }) => Ok(entries),
            Some(parameter) => {
                let message = "a pattern to match needs a map, as in {name: $map.name}";
                Err(self.error(Reason::InvalidParameterUse, parameter.at, message))
            }
        }
    }

    pub(super) fn property_is(&mut self, slot: Slot, key: &str, value: Expr) -> Expr {
        let property = self.property(Expr::Variable(slot), key);
        Expr::Comparison(property.into(), vec![(Comparison::Equal, value)])
    }

    pub(super) fn conditions(
        &mut self,
        filter: Option<&'t ast::Expr>,
        conditions: &mut Vec<Expr>,
    ) -> Result<()> {
        if let Some(filter) = filter {
            self.predicate(filter)?.into_conjuncts(conditions);
        }
        Ok(())
    }
}

pub(super) fn hop(edge: &ast::EdgePattern, left: Slot, slot: Slot, right: Slot) -> Hop {
    let direction = match edge.arrow {
        Arrow::Right => Direction::Outgoing,
        Arrow::Left => Direction::Incoming,
        Arrow::Either => Direction::Both,
    };
    let kinds = edge.element.labels.as_ref().and_then(Labels::alternatives).unwrap_or_default();
    let mut kinds: Vec<Name> = kinds.into_iter().map(Name::from).collect();
    kinds.sort_unstable();
    kinds.dedup();
    Hop { slot, left, right, direction, kinds, length: edge.length, shortest: None }
}

/// `n:A:B` becomes `n:A AND n:B`, so that the planner can start from either label.
pub(super) fn has_labels(slot: Slot, labels: Labels) -> Expr {
    match labels {
        Labels::All(all) if !all.is_empty() => {
            Expr::Logic(ast::Logic::And, all.into_iter().map(|one| has_labels(slot, one)).collect())
        }
        labels => Expr::HasLabels(Expr::Variable(slot).into(), labels),
    }
}
