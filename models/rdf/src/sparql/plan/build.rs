//! Turns graph patterns into steps.

use oxiri::Iri;
use oxrdf::Variable;
use plait_core::Result;
use spargebra::algebra::{self, GraphPattern, PropertyPathExpression};
use spargebra::term::{GroundTerm, NamedNodePattern, TermPattern, TriplePattern};

use super::order::{Part, constant};
use super::scope::{Scope, Slots, Variables};
use super::{Automaton, HashJoin, Operand, Operator, Path, Plan, Service, Step};
use crate::sparql::expression::{Environment, Expression};
use crate::sparql::row::{Slot, Term};
use crate::sparql::source::Source;
use crate::sparql::{IndexSet, Remote, meter};

/// The pattern must have been through `rewrite`.
pub(in crate::sparql) fn plan(
    pattern: &GraphPattern,
    base: Option<Iri<String>>,
    source: &Source,
    remote: &dyn Remote,
    explains: bool,
) -> Result<Plan> {
    let variables = Variables::default();
    let mut planner = Planner { source, remote, explains, variables, step_count: 0 };
    let mut pipeline = Pipeline::apart(Known { rows: 1.0, ..Known::default() });
    planner.select(&mut pipeline, pattern, None)?;
    let variables = planner.in_scope(pattern);
    let (width, step_count) = (planner.variables.width, planner.step_count);
    let environment = Environment::new(base);
    Ok(Plan { steps: pipeline.steps, width, step_count, variables, environment })
}

pub(super) struct Planner<'a> {
    pub source: &'a Source,
    remote: &'a dyn Remote,
    pub explains: bool,
    pub variables: Variables,
    step_count: usize,
}

/// What holds for the rows at one point of a plan.
#[derive(Clone, Default)]
pub(super) struct Known {
    pub certain: Slots,
    pub possible: Slots,
    /// Certainly a subject or an object in the current graph.
    pub nodes: Slots,
    /// Substituted by an EXISTS or LATERAL around this point, and so visible like constants.
    pub pinned: Slots,
    /// Inside GRAPH, the slot of the graph, and whether it is certainly bound to one.
    pub graph: Option<(Slot, bool)>,
    pub rows: f64,
}

/// A list of steps that is being built.
pub(super) struct Pipeline<'q> {
    pub steps: Vec<Step>,
    pub known: Known,
    /// Filters that may run as soon as these slots are bound.
    pub filters: Vec<(Slots, &'q algebra::Expression)>,
    /// It starts from rows of its own, which have only pinned slots.
    pub is_apart: bool,
}

impl Pipeline<'_> {
    pub fn continuing(known: &Known) -> Self {
        Self { is_apart: false, ..Self::apart(known.clone()) }
    }

    fn apart(known: Known) -> Self {
        Self { steps: Vec::new(), known, filters: Vec::new(), is_apart: true }
    }
}

impl Known {
    fn bind(&mut self, scope: &Scope) {
        self.certain = &self.certain | &scope.certain;
        self.possible = &self.possible | &scope.possible;
    }

    pub fn bind_certainly(&mut self, slots: impl Iterator<Item = Slot> + Clone) {
        self.certain.extend(slots.clone());
        self.possible.extend(slots);
    }

    fn graph_operand(&self) -> Operand {
        self.graph.map_or_else(
            || Operand::Constant(Term::default_graph()),
            |(slot, _)| Operand::Slot(slot),
        )
    }
}

impl Planner<'_> {
    pub(super) fn push(
        &mut self,
        to: &mut Pipeline<'_>,
        operator: Operator,
        text: &dyn Fn() -> String,
    ) {
        self.step_count += 1;
        let (text, estimated_rows) = (self.explains.then(text), to.known.rows);
        to.steps.push(Step { operator, text, estimated_rows, rows: 0.into() });
    }

    pub(super) fn in_scope(&mut self, pattern: &GraphPattern) -> Vec<(Variable, Slot)> {
        let mut variables = IndexSet::default();
        pattern.on_in_scope_variable(|variable| _ = variables.insert(variable));
        variables.into_iter().map(|name| (name.clone(), self.variables.slot(name))).collect()
    }

    /// Makes the pipeline give the join of its rows with the pattern.
    pub(super) fn add<'q>(
        &mut self,
        to: &mut Pipeline<'q>,
        pattern: &'q GraphPattern,
    ) -> Result<()> {
        use GraphPattern::*;
        meter::check()?;
        if !self.can_see_rows(to, pattern) {
            self.hash_join(to, pattern, false)?;
            return self.run_ready_filters(to);
        }
        match pattern {
            Bgp { .. } | Join { .. } => self.join(to, pattern)?,
            Path { subject, path, object } => self.path(to, [subject, object], path),
            Values { variables, bindings } => self.values(to, pattern, variables, bindings),
            Service { name, inner, silent } => self.service(to, name, inner, *silent)?,
            Union { .. } => self.union(to, pattern)?,
            Graph { name, inner } => self.graph(to, name, inner)?,
            Filter { inner, expr } => self.filter(to, inner, expr)?,
            LeftJoin { left, right, expression } => {
                self.add(to, left)?;
                self.optional(to, right, expression.as_ref())?;
            }
            Minus { left, right } => {
                self.add(to, left)?;
                self.minus(to, left, right)?;
            }
            Lateral { left, right } => {
                self.add(to, left)?;
                let outer = std::mem::replace(&mut to.known.pinned, to.known.possible.clone());
                self.add(to, right)?;
                to.known.pinned = outer;
            }
            Extend { inner, variable, expression } => {
                self.add(to, inner)?;
                let (slot, value) =
                    (self.variables.slot(variable), self.expression(to, expression)?);
                if matches!(value, Expression::Constant(_)) {
                    to.known.certain.insert(slot);
                }
                to.known.possible.insert(slot);
                self.push(to, Operator::Bind(slot, value), &|| {
                    format!("{expression} AS {variable}")
                });
            }
            Group { inner, variables, aggregates } => {
                self.group(to, inner, variables, aggregates)?
            }
            Project { .. } | OrderBy { .. } | Distinct { .. } | Reduced { .. } | Slice { .. } => {
                self.select(to, pattern, None)?;
            }
        }
        self.run_ready_filters(to)
    }

    /// Whether running the pattern on the pipeline's rows gives their join with it.
    fn can_see_rows(&mut self, to: &Pipeline<'_>, pattern: &GraphPattern) -> bool {
        use GraphPattern::*;
        let is_start = to.is_apart && to.steps.is_empty();
        let outside = &to.known.possible - &to.known.pinned;
        let variables = &mut self.variables;
        let (read, bound_first) = match pattern {
            Bgp { .. } | Join { .. } | Path { .. } | Union { .. } | Graph { .. } => return true,
            Group { .. } | Service { .. } => return is_start,
            Project { .. } | OrderBy { .. } | Distinct { .. } | Reduced { .. } | Slice { .. } => {
                return is_start && to.known.possible.is_empty();
            }
            // Among rows that share a variable with it, a hash table saves a nested loop.
            Values { variables: names, .. } => {
                let shared = &Slots::from_iter(variables.slots(names)) & &to.known.possible;
                return is_start && to.known.rows <= 1.0 || shared.is_empty();
            }
            _ if outside.is_empty() => return true,
            Filter { inner, expr } => (variables.reads(expr).slots, inner),
            Extend { inner, variable, expression } => {
                let mut reads = variables.reads(expression);
                if reads.is_volatile {
                    return false;
                }
                reads.slots.insert(variables.slot(variable));
                (reads.slots, inner)
            }
            LeftJoin { left, right, expression } => {
                let filter = expression.as_ref().map(|filter| variables.reads(filter).slots);
                (&variables.scope(right).mentioned | &filter.unwrap_or_default(), left)
            }
            Minus { left, right } | Lateral { left, right } => {
                (variables.scope(right).mentioned, left)
            }
        };
        (&read & &outside).is_within(&variables.scope(bound_first).certain)
    }

    fn hash_join(
        &mut self,
        to: &mut Pipeline<'_>,
        pattern: &GraphPattern,
        must_share: bool,
    ) -> Result<()> {
        let scope = self.variables.scope(pattern);
        let (mut pinned, mut graph) = (Slots::default(), None);
        match pattern {
            GraphPattern::Values { .. } => {}
            GraphPattern::Service { name, .. } => pinned.extend(self.variables.of_name(name)),
            _ => {
                self.require_graph(to);
                (pinned, graph) = (&to.known.pinned & &scope.mentioned, to.known.graph);
            }
        }
        let parameters = pinned.to_vec().into_iter().chain(graph.map(|(slot, _)| slot)).collect();
        let (certain, possible) = (&to.known.certain & &pinned, pinned.clone());
        let mut inner = Pipeline::apart(Known {
            certain,
            possible,
            pinned,
            graph,
            rows: 1.0,
            ..Known::default()
        });
        self.select(&mut inner, pattern, None)?;
        let shared = (&scope.possible & &to.known.possible).to_vec();
        if shared.is_empty() {
            to.known.rows *= inner.known.rows;
        }
        to.known.bind(&scope);
        let (inner, bound, tables) = (inner.steps, scope.possible.to_vec(), Default::default());
        let join = HashJoin { inner, parameters, bound, shared, must_share, tables };
        self.push(to, Operator::HashJoin(join), &String::new);
        Ok(())
    }

    fn join<'q>(&mut self, to: &mut Pipeline<'q>, join: &'q GraphPattern) -> Result<()> {
        for candidate in self.order(join, &to.known.possible, to.known.graph.is_some())? {
            let factor = candidate.size.rows(&to.known.possible);
            let (input, output) = (to.known.rows, (to.known.rows * factor).min(1e18));
            match candidate.part {
                Part::Triple(triple) => {
                    to.known.rows = output;
                    self.triple(to, triple, input);
                    self.run_ready_filters(to)?;
                }
                Part::Other(pattern) => {
                    if matches!(pattern, GraphPattern::Path { .. }) {
                        to.known.rows = output;
                    }
                    self.add(to, pattern)?;
                }
            }
        }
        Ok(())
    }

    fn operand(&mut self, term: &TermPattern) -> Operand {
        let slot = self.variables.of_term(term).map(Operand::Slot);
        slot.or_else(|| constant(term).map(Operand::Constant)).expect("blank nodes are rewritten")
    }

    fn triple(&mut self, to: &mut Pipeline<'_>, triple: &TriplePattern, expected_input: f64) {
        let terms = [&triple.subject, &triple.predicate.clone().into(), &triple.object];
        let [subject, predicate, object] = terms.map(|term| self.operand(term));
        let known = &mut to.known;
        known.bind_certainly([&subject, &predicate, &object].into_iter().flat_map(Operand::slot));
        known.nodes.extend([&subject, &object].into_iter().flat_map(Operand::slot));
        known.graph = known.graph.map(|(slot, _)| (slot, true));
        let terms = [subject, predicate, object, known.graph_operand()];
        self.push(to, Operator::Triple { terms, expected_input }, &|| triple.to_string());
    }

    fn path(
        &mut self,
        to: &mut Pipeline<'_>,
        ends: [&TermPattern; 2],
        path: &PropertyPathExpression,
    ) {
        self.require_graph(to);
        let operands = ends.map(|end| self.operand(end));
        let may_be_absent =
            |slot| !to.known.nodes.contains(slot) && !to.known.pinned.contains(slot);
        let needs_node = operands.iter().all(|end| end.slot().is_some_and(may_be_absent));
        to.known.bind_certainly(operands.iter().flat_map(Operand::slot));
        let automata = [false, true].map(|is_reversed| Automaton::new(path, is_reversed));
        let step = Path { ends: operands, graph: to.known.graph_operand(), automata, needs_node };
        self.push(to, Operator::Path(step), &|| format!("{} {path} {}", ends[0], ends[1]));
    }

    fn values(
        &mut self,
        to: &mut Pipeline<'_>,
        pattern: &GraphPattern,
        variables: &[Variable],
        bindings: &[Vec<Option<GroundTerm>>],
    ) {
        let encode = |term: &GroundTerm| Term::of(&oxrdf::Term::from(term.clone()));
        let rows = bindings.iter().map(|row| row.iter().map(|term| term.as_ref().map(encode)));
        let (slots, rows) = (self.variables.slots(variables), rows.map(Vec::from_iter).collect());
        to.known.bind(&self.variables.scope(pattern));
        to.known.rows *= bindings.len() as f64;
        self.push(to, Operator::Values { slots, rows }, &|| super::explain::list(variables));
    }

    fn service(
        &mut self,
        to: &mut Pipeline<'_>,
        name: &NamedNodePattern,
        inner: &GraphPattern,
        is_silent: bool,
    ) -> Result<()> {
        if let (NamedNodePattern::NamedNode(url), false) = (name, is_silent) {
            self.remote.check(url.as_str()).map_err(|error| error.at("SERVICE"))?;
        }
        let variables = self.in_scope(inner);
        to.known.possible.extend(variables.iter().map(|&(_, slot)| slot));
        let service = Service {
            endpoint: self.operand(&name.clone().into()),
            query: format!("SELECT * WHERE {{ {inner} }}"),
            variables: variables.into_iter().collect(),
            is_silent,
        };
        self.push(to, Operator::Service(service), &|| name.to_string());
        Ok(())
    }

    fn union(&mut self, to: &mut Pipeline<'_>, union: &GraphPattern) -> Result<()> {
        let (mut pending, mut branches, mut merged) = (vec![union], Vec::new(), None);
        while let Some(pattern) = pending.pop() {
            if let GraphPattern::Union { left, right } = pattern {
                pending.extend([&**right, left]);
                continue;
            }
            let mut branch = Pipeline::continuing(&to.known);
            self.add(&mut branch, pattern)?;
            branches.push(branch.steps);
            merged = Some(match (merged, branch.known) {
                (None, known) => known,
                (Some(Known { certain, possible, nodes, graph, rows, pinned }), other) => Known {
                    certain: &certain & &other.certain,
                    possible: &possible | &other.possible,
                    nodes: &nodes & &other.nodes,
                    graph: graph.min(other.graph),
                    rows: rows + other.rows,
                    pinned,
                },
            });
        }
        to.known = merged.expect("a union has branches");
        self.push(to, Operator::Union(branches), &String::new);
        Ok(())
    }

    /// The pattern is matched in each graph, and only then joined with the graph's name. So the
    /// graph has a slot of its own, which the first triple binds unless something needs it sooner.
    fn graph<'q>(
        &mut self,
        to: &mut Pipeline<'q>,
        name: &NamedNodePattern,
        inner: &'q GraphPattern,
    ) -> Result<()> {
        let (slot, variable) = (self.variables.unnamed(), self.variables.of_name(name));
        let given = match self.operand(&name.clone().into()) {
            Operand::Constant(term) => Expression::Constant(term.into()),
            Operand::Slot(variable) => Expression::Slot(variable),
        };
        self.push(to, Operator::Bind(slot, given), &|| format!("{name} AS the graph"));
        let outer_graph = to.known.graph.replace((slot, false));
        let outer_nodes = std::mem::take(&mut to.known.nodes);
        self.add(to, inner)?;
        self.require_graph(to);
        (to.known.graph, to.known.nodes) = (outer_graph, outer_nodes);
        if let Some(variable) = variable {
            to.known.bind_certainly([variable].into_iter());
            let bind = Operator::Bind(variable, Expression::Slot(slot));
            self.push(to, bind, &|| format!("the graph AS {name}"));
        }
        Ok(())
    }

    pub(super) fn require_graph(&mut self, to: &mut Pipeline<'_>) {
        if let Some((slot, false)) = to.known.graph {
            to.known.graph = Some((slot, true));
            self.push(to, Operator::Graphs(slot), &String::new);
        }
    }

    fn optional(
        &mut self,
        to: &mut Pipeline<'_>,
        pattern: &GraphPattern,
        condition: Option<&algebra::Expression>,
    ) -> Result<()> {
        self.require_graph(to);
        let mut inner = Pipeline::continuing(&to.known);
        self.add(&mut inner, pattern)?;
        condition.into_iter().try_for_each(|condition| self.run_filter(&mut inner, condition))?;
        to.known.possible = inner.known.possible;
        to.known.rows = to.known.rows.max(inner.known.rows);
        self.push(to, Operator::Optional(inner.steps), &String::new);
        Ok(())
    }

    fn minus(
        &mut self,
        to: &mut Pipeline<'_>,
        left: &GraphPattern,
        right: &GraphPattern,
    ) -> Result<()> {
        self.require_graph(to);
        let scopes = [left, right].map(|side| self.variables.scope(side));
        let mut inner = Pipeline::continuing(&to.known);
        if !scopes[0].certain.meets(&scopes[1].certain) {
            self.hash_join(&mut inner, right, true)?;
        } else {
            self.add(&mut inner, right)?;
        }
        if scopes[0].possible.meets(&scopes[1].possible) {
            self.push(to, Operator::Minus(inner.steps), &String::new);
        }
        Ok(())
    }
}
