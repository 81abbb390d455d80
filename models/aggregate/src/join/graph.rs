//! `$graphLookup`: a breadth-first search, with one fetch for each level of a whole batch.
//!
//! The search first runs from all of the batch's starting values together. It reaches each
//! document no later than any single row's search would, so those can then run in memory.

use std::collections::HashSet;

use plait_core::Result;
use plait_query::{Context, Expression, Fields, Filter, Path};
use plait_value::{Object, Value};

use super::foreign::{Foreign, Found, Origin};
use super::{Join, Keys, Wanted, keys_of};
use crate::operand::{self, Options, field};
use crate::parse::StageParser;
use crate::session::Session;

pub struct GraphLookup {
    foreign: Foreign,
    start: Expression,
    link: Path,
    max_depth: usize,
    depth_path: Option<Path>,
    target: Path,
}

impl GraphLookup {
    pub fn parse(operand: Value, parser: &mut StageParser, context: &Context) -> Result<Self> {
        let path = |path| operand::path(path, context.limits());
        let filter = |filter| Filter::parse(operand::object(filter)?, context);
        let mut options = Options::of(operand)?;
        let origin = options.required("from", Origin::parse)?;
        parser.joined.push(origin.object());
        let start = options.required("startWith", |start| Expression::parse(start, context))?;
        let link = options.required("connectFromField", path)?;
        let linked = options.required("connectToField", path)?;
        let target = options.required("as", path)?;
        let max_depth = options.optional("maxDepth", |depth| operand::whole_number(depth, 0))?;
        let depth_path = options.optional("depthField", path)?;
        let restriction = options.optional("restrictSearchWithMatch", filter)?;
        options.finish()?;

        // Unlike in `$lookup`, a null does not lead to documents that lack the field.
        let has_field = filter(field(&linked.to_string(), field("$exists", Value::Bool(true))))?;
        let filter = restriction.unwrap_or_default().and(has_field);
        let (path, stages, fields) = (Some(linked), Vec::new(), Fields::all());
        let foreign = Foreign { origin, path, filter, stages, fields }.checked()?;
        let max_depth = max_depth.unwrap_or(usize::MAX);
        Ok(Self { foreign, start, link, max_depth, depth_path, target })
    }

    fn links_of<'a>(
        &self,
        documents: impl Iterator<Item = &'a Object>,
        context: &Context,
    ) -> Result<Keys> {
        let mut links = Keys::new();
        for document in documents {
            links.extend(keys_of(self.link.distinct_values(document, context)?));
        }
        Ok(links)
    }
}

impl Join for GraphLookup {
    fn name(&self) -> &'static str {
        "$graphLookup"
    }

    fn fields(&self) -> Fields {
        self.start.fields().clone()
    }

    fn target(&self) -> &Path {
        &self.target
    }

    fn wanted(&self, row: &Object, context: &Context) -> Result<Wanted> {
        Ok(Some(match self.start.evaluate(row, context)?.as_deref() {
            Some(Value::Array(values)) => keys_of(values),
            value => keys_of(value),
        }))
    }

    fn load(
        &self,
        wanted: Wanted,
        found: &mut Found,
        session: &Session,
        context: &Context,
    ) -> Result<()> {
        let mut frontier = wanted.unwrap_or_default();
        for _ in 0..=self.max_depth {
            if frontier.is_empty() || found.is_full() {
                break;
            }
            let known = found.rows.len();
            self.foreign.fetch(Some(frontier), found, session, context)?;
            frontier = self.links_of(found.rows[known..].iter().map(|row| &row.fields), context)?;
            frontier.retain(|key, _| !found.has_asked_for(key));
        }
        Ok(())
    }

    fn matches(
        &self,
        _: &Object,
        wanted: &Wanted,
        found: &Found,
        session: &Session,
        context: &Context,
    ) -> Result<Vec<Value>> {
        let (mut frontier, mut followed) = (wanted.clone().unwrap_or_default(), HashSet::new());
        let (mut matches, mut visited) = (Vec::new(), HashSet::new());
        for depth in 0..=self.max_depth {
            session.check()?;
            frontier.retain(|key, _| followed.insert(key.clone()));
            let mut level = found.having(frontier.keys());
            level.retain(|&index| visited.insert(index));
            if level.is_empty() {
                break;
            }
            let documents = level.iter().map(|&index| &found.rows[index].fields);
            frontier = self.links_of(documents.clone(), context)?;
            for mut document in documents.cloned() {
                if let Some(path) = &self.depth_path {
                    path.set(&mut document, Value::Integer(depth as i64));
                }
                matches.push(Value::Object(document));
            }
        }
        Ok(matches)
    }
}
