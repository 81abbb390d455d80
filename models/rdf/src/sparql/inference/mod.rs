//! Entailment at query time, from the query's own snapshot.
//!
//! Nothing entailed is stored, so a delete needs no repair and writers do not meet over
//! consequences. Instead the `rules` are solved backwards from what a query asks, with tabling:
//!
//! - A *goal* is a pattern of one relation in one graph. It has a table of distinct answers.
//! - An *attempt* is a rule partly applied for a goal. It waits at the table of its next atom, and
//!   goes on once for each answer that the table has or gets.
//! - When nothing can go on, the stored statements of all new goals are read in one batch.
//!
//! Each goal is expanded once and each answer meets each attempt once, so cycles end, and the round
//! trips follow the depth of the derivations. Every stored range that an answer or its absence
//! depends on is read through the transaction, which keeps it serializable.

mod rules;
#[cfg(test)]
mod tests;

use plait_core::Result;

use self::rules::{Argument, Atom, FREE, Id, MAX_VARIABLES, Relation, Rule, VOCABULARY};
use super::meter::{self, Charge};
use super::row::{Flow, Term, finished};
use super::source::{Found, Probe, Quad, Want, can_match};
use super::{HashSet, IndexSet, Inference};
use crate::term;

const GOALS_PER_READ: usize = 8192;
/// What each takes, with its share of the tables that hold it.
const GOAL_BYTES: usize = 160;
const ANSWER_BYTES: usize = 48;
const TERM_BYTES: usize = 48;

/// Finds stored statements, as the source does.
type Stated<'a> = &'a dyn Fn(&[&Probe], Want, Found<'_>) -> Flow;
type Triple = [Id; 3];
type Values = [Id; MAX_VARIABLES];

/// It never knows both its subject and its object: whoever does, filters a wider goal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Goal {
    relation: Relation,
    graph: Id,
    terms: Triple,
}

#[derive(Default)]
struct Table {
    answers: Vec<Triple>,
    /// How many of the answers have met the attempts that wait.
    delivered: usize,
    waiting: Vec<Attempt>,
}

#[derive(Clone, Copy)]
struct Attempt {
    rule: &'static Rule,
    /// The goal that it may answer.
    goal: u32,
    values: Values,
    /// The atom at which it waits, and a bit for each that it has taken up.
    atom: u8,
    taken: u8,
}

pub(super) struct Reasoner {
    inference: Inference,
    /// By id.
    terms: IndexSet<Term>,
    goals: IndexSet<Goal>,
    tables: Vec<Table>,
    answered: HashSet<(u32, Triple)>,
    /// The goals before these have all their answers, and have been expanded.
    complete: usize,
    expanded: usize,
    undelivered: Vec<usize>,
    unread: Vec<usize>,
    charge: Charge,
}

impl Reasoner {
    pub fn new(inference: Inference) -> Self {
        let vocabulary = VOCABULARY.map(|iri| Term::of(oxrdf::NamedNodeRef::new_unchecked(iri)));
        // No term is spelled so, which keeps the id `FREE` from any.
        let terms = [Term::new(&[0])].into_iter().chain(vocabulary).collect();
        let (goals, tables, answered, undelivered, unread, charge) = Default::default();
        let (complete, expanded) = (0, 0);
        Self {
            inference,
            terms,
            goals,
            tables,
            answered,
            complete,
            expanded,
            undelivered,
            unread,
            charge,
        }
    }

    /// The stored and entailed matches of probes, each of which names its graph.
    pub fn entail(
        &mut self,
        probes: &[&Probe],
        want: Want,
        stated: Stated<'_>,
    ) -> Result<(Vec<(usize, Quad)>, Charge)> {
        if self.charge.size_bytes() > meter::max_bytes() / 8 {
            *self = Self::new(self.inference);
        }
        let mut asked = Vec::with_capacity(probes.len());
        for (number, probe) in probes.iter().enumerate().filter(|(_, probe)| can_match(probe)) {
            let mut ids = [FREE; 4];
            for (id, term) in ids.iter_mut().zip(*probe) {
                *id = term.as_ref().map_or(Ok(FREE), |term| self.id(term))?;
            }
            let [subject, predicate, object, graph] = ids;
            let terms = [subject, predicate, if subject == FREE { object } else { FREE }];
            let goal = self.table(Goal { relation: Relation::Full, graph, terms })?;
            asked.push((number, goal, object, graph));
        }
        self.solve(stated)?;

        let (mut matches, mut charge) = (Vec::new(), Charge::default());
        let term = |id: Id| &self.terms[id as usize];
        // Rules pass through statements that RDF cannot have, such as the type of a literal.
        let is_proper =
            |answer: &&Triple| !term::is_literal(term(answer[0])) && term::is_iri(term(answer[1]));
        for (number, goal, object, graph) in asked {
            let answers = &self.tables[goal].answers;
            let [subject, predicate, _] = self.goals[goal].terms;
            let whole = [subject, predicate, object];
            let answers = match whole.contains(&FREE) {
                true => &answers[..],
                false if self.answered.contains(&(goal as u32, whole)) => &[whole],
                false => &[],
            };
            meter::work(size_of_val(answers))?;
            let answers = answers.iter().filter(|answer| object == FREE || answer[2] == object);
            let most = if want == Want::Any { 1 } else { usize::MAX };
            for &[subject, predicate, object] in answers.filter(is_proper).take(most) {
                charge.add(size_of::<(usize, Quad)>())?;
                let quad = [subject, predicate, object, graph].map(|id| term(id).clone());
                matches.push((number, quad));
            }
        }
        Ok((matches, charge))
    }

    fn id(&mut self, term: &Term) -> Result<Id> {
        let (id, is_new) = self.terms.insert_full(term.clone());
        if is_new {
            self.charge.add(TERM_BYTES)?;
        }
        Ok(id as Id)
    }

    fn table(&mut self, goal: Goal) -> Result<usize> {
        let (number, is_new) = self.goals.insert_full(goal);
        if is_new {
            self.tables.push(Table::default());
            self.charge.add(GOAL_BYTES)?;
        }
        Ok(number)
    }

    fn solve(&mut self, stated: Stated<'_>) -> Result<()> {
        loop {
            if self.expanded < self.goals.len() {
                self.expanded += 1;
                self.expand(self.expanded - 1)?;
            } else if let Some(goal) = self.undelivered.pop() {
                self.deliver(goal)?;
            } else if !self.unread.is_empty() {
                self.read(stated)?;
            } else {
                break;
            }
        }
        self.tables[self.complete..].iter_mut().for_each(|table| table.waiting = Vec::new());
        self.complete = self.tables.len();
        Ok(())
    }

    /// Starts every rule that could answer the goal.
    fn expand(&mut self, goal: usize) -> Result<()> {
        let Goal { relation, terms, .. } = self.goals[goal];
        if matches!(relation, Relation::Own | Relation::Stated) {
            self.unread.push(goal);
        }
        let is_backward = terms[0] == FREE && terms[2] != FREE;
        for rule in rules::rules(self.inference) {
            if rule.head.relation == relation
                && rule.is_backward.is_none_or(|serves| serves == is_backward)
                && let Some(values) = unify(&rule.head, terms, [FREE; MAX_VARIABLES])
            {
                self.advance(Attempt { rule, goal: goal as u32, values, atom: 0, taken: 0 })?;
            }
        }
        Ok(())
    }

    /// Takes up the attempt's next atom, or concludes it.
    fn advance(&mut self, mut attempt: Attempt) -> Result<()> {
        let Attempt { rule, values, taken, .. } = attempt;
        let mut open = (0..rule.body.len()).filter(|index| taken & (1 << index) == 0);
        let has_known_end = |&index: &usize| {
            let [subject, _, object] = substitute(&rule.body[index], values);
            subject != FREE || object != FREE
        };
        let Some(index) = open.clone().find(has_known_end).or_else(|| open.next()) else {
            let triple @ [subject, _, object] = substitute(&rule.head, values);
            let is_literal = |id: Id| term::is_literal(&self.terms[id as usize]);
            if rule.equates && (subject == object || is_literal(subject) || is_literal(object)) {
                return Ok(());
            }
            return self.answer(attempt.goal as usize, triple);
        };
        (attempt.atom, attempt.taken) = (index as u8, taken | (1 << index));
        let goal =
            self.table(subgoal(self.goals[attempt.goal as usize], &rule.body[index], values))?;
        if goal >= self.complete {
            self.charge.add(size_of::<Attempt>())?;
            self.tables[goal].waiting.push(attempt);
        }
        (0..self.tables[goal].delivered)
            .try_for_each(|answer| self.resume(attempt, self.tables[goal].answers[answer]))
    }

    fn resume(&mut self, attempt: Attempt, answer: Triple) -> Result<()> {
        meter::step()?;
        match unify(&attempt.rule.body[usize::from(attempt.atom)], answer, attempt.values) {
            Some(values) => self.advance(Attempt { values, ..attempt }),
            None => Ok(()),
        }
    }

    fn answer(&mut self, goal: usize, triple: Triple) -> Result<()> {
        if !self.answered.insert((goal as u32, triple)) {
            return Ok(());
        }
        let table = &mut self.tables[goal];
        if table.delivered == table.answers.len() {
            self.undelivered.push(goal);
        }
        table.answers.push(triple);
        self.charge.add(ANSWER_BYTES)
    }

    fn deliver(&mut self, goal: usize) -> Result<()> {
        while let Some(&answer) = self.tables[goal].answers.get(self.tables[goal].delivered) {
            // An attempt that arrives from here on has met this answer by itself.
            self.tables[goal].delivered += 1;
            for waiter in 0..self.tables[goal].waiting.len() {
                self.resume(self.tables[goal].waiting[waiter], answer)?;
            }
        }
        Ok(())
    }

    fn read(&mut self, stated: Stated<'_>) -> Result<()> {
        let goals = self.unread.split_off(self.unread.len().saturating_sub(GOALS_PER_READ));
        let (any, all): (Vec<usize>, Vec<usize>) =
            goals.iter().partition(|&&goal| self.goals[goal].relation == Relation::Stated);
        for (goals, want) in [(any, Want::Any), (all, Want::All(0))] {
            let probes: Vec<Probe> = goals.iter().map(|&goal| self.probe(goal)).collect();
            finished(stated(&Vec::from_iter(&probes), want, &mut |probe, quad| {
                let goal = goals[probe];
                let mut triple = self.goals[goal].terms;
                for at in (0..3).filter(|&at| want != Want::Any && probes[probe][at].is_none()) {
                    triple[at] = self.id(&quad[at])?;
                }
                Ok(self.answer(goal, triple)?)
            }))?;
        }
        Ok(())
    }

    fn probe(&self, goal: usize) -> Probe {
        let Goal { relation, graph, terms: [first, second, third] } = self.goals[goal];
        let ids = match relation {
            Relation::Stated => [FREE, first, FREE, graph],
            _ => [first, second, third, graph],
        };
        ids.map(|id| (id != FREE).then(|| self.terms[id as usize].clone()))
    }
}

fn substitute(atom: &Atom, values: Values) -> Triple {
    atom.arguments.map(|argument| match argument {
        Argument::Constant(id) => id,
        Argument::Variable(variable) => values[variable],
    })
}

/// The values under which the atom has those of `terms` that are not free.
fn unify(atom: &Atom, terms: Triple, mut values: Values) -> Option<Values> {
    for (argument, term) in atom.arguments.into_iter().zip(terms).filter(|pair| pair.1 != FREE) {
        match argument {
            Argument::Variable(variable) if values[variable] == FREE => values[variable] = term,
            Argument::Variable(variable) if values[variable] == term => {}
            Argument::Constant(id) if id == term => {}
            _ => return None,
        }
    }
    Some(values)
}

/// A goal whose answers include the atom's, chosen so that many attempts share it.
fn subgoal(parent: Goal, atom: &Atom, values: Values) -> Goal {
    let mut terms = substitute(atom, values);
    if terms[0] != FREE && terms[2] != FREE {
        // A class that a rule names has few members, and finding a node's classes is dear.
        terms[if matches!(atom.arguments[2], Argument::Constant(_)) { 0 } else { 2 }] = FREE;
    }
    // All the statements of this node are being found anyway.
    if [terms[0], FREE, terms[2]] == parent.terms
        && parent.terms != [FREE; 3]
        && matches!(parent.relation, Relation::Own | Relation::Step | Relation::Full)
    {
        terms[1] = FREE;
    }
    Goal { relation: atom.relation, graph: parent.graph, terms }
}
