//! The clauses that write.

use plait_core::Result;
use plait_cypher_syntax::Reason;
use plait_cypher_syntax::ast::{self, Arrow, ClauseKind, ExprKind, Labels};
use plait_property::{Direction, Name, Value};

use super::Checker;
use super::pattern::{has_labels, hop};
use crate::HashSet;
use crate::expr::{Expr, Slot};
use crate::query::{
    Action, Block, Change, Clause, Creation, EdgeToCreate, Join, Merge, NodeToCreate, Pattern,
};
use crate::types::Type;

/// A node or an edge of a pattern that is written.
enum Part {
    Node(NodeToCreate),
    Edge(EdgeToCreate),
}

/// What [`Checker::written_path`] reports of a path.
struct WrittenPath {
    nodes: Vec<Slot>,
    edges: Vec<Slot>,
    named: Option<(Slot, Expr)>,
}

/// Gives the properties of an element, each time before the element is declared.
type PropertiesOf<'f, 't> =
    &'f mut dyn FnMut(&mut Checker<'t>, &'t ast::Element) -> Result<Option<Expr>>;

impl<'t> Checker<'t> {
    pub(super) fn write(&mut self, clause: &'t ast::Clause) -> Result<()> {
        self.writes += 1;
        match &clause.kind {
            ClauseKind::Create(paths) => paths.iter().try_for_each(|path| self.create(path)),
            ClauseKind::Merge { pattern, on_create, on_match } => {
                self.merge(pattern, on_create, on_match)
            }
            ClauseKind::Change(changes) => {
                self.changes(changes).map(|changes| self.act(Action::Change(changes)))
            }
            ClauseKind::Delete { detach, targets } => self.delete(targets, *detach),
            ClauseKind::Foreach { variable, list, body } => self.foreach(variable, list, body),
            _ => {
                let message = "only clauses that write can stand in FOREACH";
                Err(self.error(Reason::InvalidClauseComposition, clause.at, message))
            }
        }
    }

    fn create(&mut self, path: &'t ast::PathPattern) -> Result<()> {
        let mut parts = Vec::new();
        let written = self.written_path(path, false, &mut parts, &mut |checker, element| {
            let properties = element.properties.as_ref();
            properties.map(|properties| checker.expression(properties)).transpose()
        })?;
        parts.into_iter().for_each(|part| self.add_to_creation(part));
        if let Some((slot, path)) = written.named {
            self.clauses.push(Clause::Let(slot, path));
        }
        Ok(())
    }

    /// Joins the creation before it, unless the part's properties read what that one makes.
    fn add_to_creation(&mut self, part: Part) {
        let properties = match &part {
            Part::Node(node) => &node.properties,
            Part::Edge(edge) => &edge.properties,
        };
        if let Some(Clause::Action(Action::Create(creation))) = self.clauses.last_mut() {
            let node = creation.nodes.first().map(|node| node.slot);
            let first = node.into_iter().chain(creation.edges.first().map(|edge| edge.slot)).min();
            let depends =
                |expr: &Expr| expr.has_subquery() || expr.slots().last().copied() >= first;
            if !properties.as_ref().is_some_and(depends) {
                return creation.add(part);
            }
        }
        let mut creation = Creation::default();
        creation.add(part);
        self.act(Action::Create(creation));
    }

    fn written_path(
        &mut self,
        path: &'t ast::PathPattern,
        is_merge: bool,
        parts: &mut Vec<Part>,
        properties_of: PropertiesOf<'_, 't>,
    ) -> Result<WrittenPath> {
        if path.shortest.is_some() {
            let message = "a shortest path can only be matched";
            return Err(self.error(Reason::InvalidRelationshipPattern, path.start.at, message));
        }
        let start = self.written_node(&path.start, path.hops.is_empty(), parts, properties_of)?;
        let (mut nodes, mut edges) = (vec![start], Vec::new());
        for (edge, node) in &path.hops {
            let kind = self.written_kind(edge, is_merge)?;
            let left = nodes[nodes.len() - 1];
            let right = self.written_node(node, false, parts, properties_of)?;
            let properties = properties_of(self, &edge.element)?;
            let slot = self.element(&edge.element, Type::EDGE)?;
            let (start, end) =
                if edge.arrow == Arrow::Left { (right, left) } else { (left, right) };
            parts.push(Part::Edge(EdgeToCreate { slot, kind, start, end, properties }));
            nodes.push(right);
            edges.push(slot);
        }
        let slot = path.variable.as_ref().map(|name| self.declare(name, Type::PATH)).transpose()?;
        let named = slot.map(|slot| (slot, Expr::Path { start, edges: edges.clone() }));
        Ok(WrittenPath { nodes, edges, named })
    }

    fn written_node(
        &mut self,
        node: &'t ast::Element,
        is_alone: bool,
        parts: &mut Vec<Part>,
        properties_of: PropertiesOf<'_, 't>,
    ) -> Result<Slot> {
        self.refuse_filter(node)?;
        if let Some(name) = node.variable.as_ref().filter(|it| self.scope.contains_key(&*it.text)) {
            if is_alone || node.labels.is_some() || node.properties.is_some() {
                self.refuse_if_bound(&name.text, name.at)?;
            }
            return self.element(node, Type::NODE);
        }
        let labels = node.labels.as_ref().map_or(Some(Vec::new()), Labels::required);
        let labels = labels.ok_or_else(|| {
            self.error(Reason::UnexpectedSyntax, node.at, "labels to create are written `:A:B`")
        })?;
        let properties = properties_of(self, node)?;
        let slot = self.element(node, Type::NODE)?;
        parts.push(Part::Node(NodeToCreate { slot, labels: distinct_names(&labels), properties }));
        Ok(slot)
    }

    fn written_kind(&self, edge: &ast::EdgePattern, is_merge: bool) -> Result<Name> {
        let ast::Element { variable, labels, at, .. } = &edge.element;
        self.refuse_filter(&edge.element)?;
        if let Some(name) = variable {
            self.refuse_if_bound(&name.text, name.at)?;
        }
        let (reason, message) = match labels {
            _ if edge.length.is_some() => (Reason::CreatingVarLength, "cannot have a length"),
            Some(Labels::Name(_)) if edge.arrow == Arrow::Either && !is_merge => {
                (Reason::RequiresDirectedRelationship, "needs one direction")
            }
            Some(Labels::Name(kind)) => return Ok(kind.as_str().into()),
            _ => (Reason::NoSingleRelationshipType, "needs exactly one type, as in [:KNOWS]"),
        };
        Err(self.error(reason, *at, format!("a relationship to create {message}")))
    }

    fn refuse_filter(&self, element: &ast::Element) -> Result<()> {
        let Some(filter) = &element.filter else { return Ok(()) };
        Err(self.error(Reason::UnexpectedSyntax, filter.at, "WHERE is for patterns to match"))
    }

    fn merge(
        &mut self,
        path: &'t ast::PathPattern,
        on_create: &'t [ast::Change],
        on_match: &'t [ast::Change],
    ) -> Result<()> {
        self.check_pattern_size(std::slice::from_ref(path))?;
        let mut maps = self.merged_values(path)?;
        let values: Vec<_> = maps.iter().flat_map(|(_, entries)| entries.clone()).collect();
        let (mut pattern, mut parts) = (Pattern::new(self.next_slot()), Vec::new());
        let written = self.written_path(path, true, &mut parts, &mut |_, element| {
            let entries = maps.iter_mut().find(|(of, _)| std::ptr::eq(*of, element));
            let entries = entries.into_iter().flat_map(|(_, entries)| entries.drain(..));
            let entries = entries.map(|(key, slot)| (key, Expr::Variable(slot))).collect();
            Ok(Some(Expr::Map { base: None, entries }))
        })?;
        let mut creation = Creation::default();
        parts.into_iter().for_each(|part| creation.add(part));
        self.describe(&mut pattern, path, &written, &creation);
        let (on_create, on_match) = (self.changes(on_create)?, self.changes(on_match)?);
        // An undirected or a longer pattern may match, mirrored, what another row has created.
        let is_rigid = pattern.hops.len() < 2
            && pattern.hops.iter().all(|hop| hop.direction != Direction::Both);
        let keys: HashSet<&Name> = values.iter().map(|(key, _)| key).collect();
        let rows_are_independent =
            is_rigid && !on_create.iter().chain(&on_match).any(|it| it.may_touch(&keys, &creation));
        let anchors = written.nodes.into_iter().filter(|slot| *slot < pattern.first_slot).collect();
        let (clauses, outputs) = (vec![Clause::Match(pattern)], creation.slots().collect());
        let search = Block { clauses, outputs, origin: self.new_slot() };
        let paths = written.named.into_iter().collect();
        self.clauses.push(Clause::Merge(Box::new(Merge {
            search,
            creation,
            paths,
            on_create,
            on_match,
            values,
            anchors,
            rows_are_independent,
        })));
        Ok(())
    }

    /// Computes each property once, for both the search and the creation.
    fn merged_values(&mut self, path: &'t ast::PathPattern) -> Result<Vec<ValuesOf<'t>>> {
        let later = path.hops.iter().flat_map(|(edge, node)| [&edge.element, node]);
        let mut maps = Vec::new();
        for element in [&path.start].into_iter().chain(later) {
            let mut entries = Vec::new();
            for (key, value) in self.property_entries(element)? {
                let value = self.expression(value)?;
                entries.push((key.as_str().into(), self.keep(value)));
            }
            maps.push((element, entries));
        }
        Ok(maps)
    }

    /// Fills `pattern` so that it matches what `creation` makes.
    fn describe(
        &mut self,
        pattern: &mut Pattern,
        path: &ast::PathPattern,
        written: &WrittenPath,
        creation: &Creation,
    ) {
        written.nodes.iter().for_each(|&slot| pattern.add_node(slot));
        for (index, (edge, _)) in path.hops.iter().enumerate() {
            let (left, right) = (written.nodes[index], written.nodes[index + 1]);
            pattern.hops.push(hop(edge, left, written.edges[index], right));
        }
        for NodeToCreate { slot, labels, .. } in &creation.nodes {
            let tests =
                labels.iter().map(|label| has_labels(*slot, Labels::Name(label.to_string())));
            pattern.conditions.extend(tests);
        }
        let nodes = creation.nodes.iter().map(|node| (node.slot, &node.properties));
        for (slot, map) in nodes.chain(creation.edges.iter().map(|it| (it.slot, &it.properties))) {
            let Some(Expr::Map { entries, .. }) = map else { continue };
            for (key, value) in entries {
                let value = value.as_variable().map(Expr::Variable);
                pattern.conditions.extend(value.map(|value| self.property_is(slot, key, value)));
            }
        }
    }

    fn changes(&mut self, changes: &'t [ast::Change]) -> Result<Vec<Change>> {
        changes.iter().map(|change| self.change(change)).collect()
    }

    fn change(&mut self, change: &'t ast::Change) -> Result<Change> {
        Ok(match change {
            ast::Change::Property { target, key, value } => Change::Property {
                target: self.expecting(target, Type::ENTITY)?.0,
                key: self.expecting(key, Type::STRING)?.0,
                value: self.expression(value)?,
            },
            ast::Change::Properties { target, map, keep_others } => Change::Properties {
                target: self.expecting(target, Type::ENTITY)?.0,
                map: self.expecting(map, Type::KEYED)?.0,
                keep_others: *keep_others,
            },
            ast::Change::Labels { target, labels, add } => Change::Labels {
                target: self.expecting(target, Type::NODE)?.0,
                labels: distinct_names(labels),
                add: *add,
            },
        })
    }

    fn delete(&mut self, targets: &'t [ast::Expr], detach: bool) -> Result<()> {
        self.deletions += if self.depth > 1 { 2 } else { 1 };
        let mut checked = Vec::new();
        for target in targets {
            if let ExprKind::HasLabels(..) = target.kind {
                let message = "DELETE takes nodes, relationships and paths; REMOVE takes labels";
                return Err(self.error(Reason::InvalidDelete, target.at, message));
            }
            checked.push(self.expecting(target, Type::ENTITY.or(Type::PATH).or(Type::LIST))?.0);
        }
        self.act(Action::Delete { targets: checked, detach });
        Ok(())
    }

    /// A subquery that unwinds the list. A body of several clauses runs whole for each element, so
    /// it is a subquery of its own.
    fn foreach(
        &mut self,
        variable: &'t ast::Name,
        list: &'t ast::Expr,
        body: &'t [ast::Clause],
    ) -> Result<()> {
        self.effects(&mut |checker| {
            let (list, kind) = checker.expecting(list, Type::LIST)?;
            let slot = checker.bind(&variable.text, kind.element());
            checker.act(Action::Unwind(slot, list));
            let mut check_body =
                |checker: &mut Self| body.iter().try_for_each(|clause| checker.write(clause));
            if body.len() == 1 { check_body(checker) } else { checker.effects(&mut check_body) }
        })
    }

    fn effects(&mut self, check: &mut dyn FnMut(&mut Self) -> Result<()>) -> Result<()> {
        let scope = self.copy_scope()?;
        let blocks = vec![self.block(scope, &mut |checker| check(checker).map(|()| Vec::new()))?];
        self.clauses.push(Clause::Apply { blocks, slots: Vec::new(), join: Join::Effects });
        Ok(())
    }
}

type ValuesOf<'t> = (&'t ast::Element, Vec<(Name, Slot)>);

impl Creation {
    fn add(&mut self, part: Part) {
        match part {
            Part::Node(node) => self.nodes.push(node),
            Part::Edge(edge) => self.edges.push(edge),
        }
    }
}

impl Change {
    /// Whether this may change a property or a label that a `MERGE` searches by, or reads the
    /// graph beyond the row.
    fn may_touch(&self, keys: &HashSet<&Name>, creation: &Creation) -> bool {
        let touches = match self {
            Self::Property { key: Expr::Constant(Value::String(key)), .. } => keys.contains(key),
            Self::Properties {
                map: Expr::Map { base: None, entries }, keep_others: true, ..
            } => entries.iter().any(|(key, _)| keys.contains(key)),
            _ if self.given_map(creation).is_some() => false,
            Self::Property { .. } | Self::Properties { .. } => !keys.is_empty(),
            Self::Labels { labels, .. } => {
                let labels: HashSet<&Name> = labels.iter().collect();
                creation.nodes.iter().flat_map(|node| &node.labels).any(|it| labels.contains(it))
            }
        };
        touches || self.operands().into_iter().any(Expr::has_subquery)
    }
}

fn distinct_names(names: &[String]) -> Vec<Name> {
    let mut seen = HashSet::default();
    names.iter().filter(|name| seen.insert(*name)).map(|name| name.as_str().into()).collect()
}
