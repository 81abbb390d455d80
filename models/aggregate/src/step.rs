//! The stages that look at one document at a time and read nothing else. A shard can run them.

use plait_core::{Error, Result};
use plait_query::{Context, Fields, Filter, Path, Projection, Sort};
use plait_value::{Object, Value};

use crate::codec::{Decoder, Encoder, malformed};
use crate::operand::{self, Options};
use crate::rows::{Row, Rows, check_growth, rows_from};
use crate::session::check_deadline;

#[derive(Clone)]
pub enum Step {
    Match(Filter),
    /// `$project` and its kin, with the name that it was given.
    Reshape(String, Box<Projection>),
    Unwind(Unwind),
    /// A `$sort` that only a `$group` sees: it changes each row's place, and moves nothing.
    Rank(Sort),
}

impl Step {
    pub fn name(&self) -> &str {
        match self {
            Self::Match(_) => "$match",
            Self::Reshape(name, _) => name,
            Self::Unwind(_) => "$unwind",
            Self::Rank(_) => "$sort",
        }
    }

    /// What it needs of its input, if later stages read `wanted` of its output.
    pub fn fields_for(&self, wanted: &Fields) -> Fields {
        match self {
            Self::Match(filter) => wanted.union(filter.fields()),
            Self::Reshape(_, projection) => projection.fields_for(wanted),
            Self::Unwind(unwind) => wanted.union(&Fields::of([unwind.path.top_level_name()])),
            Self::Rank(sort) => wanted.union(sort.fields()),
        }
    }

    pub fn encode(&self, out: &mut Encoder) {
        let (tag, code) = match self {
            Self::Match(filter) => (0, filter.to_bytes()),
            Self::Reshape(_, projection) => (1, projection.to_bytes()),
            Self::Unwind(unwind) => (2, crate::codec::encode(|out| out.value(&unwind.operand))),
            Self::Rank(sort) => (3, sort.to_bytes()),
        };
        out.count(tag);
        out.bytes(&code);
        out.bytes(self.name().as_bytes());
    }

    pub fn decode(input: &mut Decoder, context: &Context) -> Result<Self> {
        let (tag, code, name) = (input.count()?, input.bytes()?, input.text()?);
        Ok(match tag {
            0 => Self::Match(Filter::from_bytes(code, context)?),
            1 => Self::Reshape(name, Projection::from_bytes(code, context)?.into()),
            2 => Self::Unwind(Unwind::parse(Decoder(code).value()?, context)?),
            3 => Self::Rank(Sort::from_bytes(code, context)?),
            _ => return Err(malformed()),
        })
    }
}

#[derive(Clone)]
pub struct Unwind {
    path: Path,
    index_path: Option<Path>,
    keeps_empty: bool,
    operand: Value,
}

impl Unwind {
    pub fn parse(operand: Value, context: &Context) -> Result<Self> {
        let limits = context.limits();
        let mut options = Options::or_short_for("path", operand.clone())?;
        let path = options.required("path", |path| {
            let text = operand::text(path)?;
            let path = text.strip_prefix('$').ok_or_else(|| {
                Error::bad_request(format!(r#"a field path starts with $, as in "${text}""#))
            })?;
            operand::path(path.into(), limits)
        })?;
        let index_path =
            options.optional("includeArrayIndex", |path| operand::path(path, limits))?;
        let keeps_empty = options.optional("preserveNullAndEmptyArrays", operand::flag)?;
        options.finish()?;
        Ok(Self { path, index_path, keeps_empty: keeps_empty.unwrap_or(false), operand })
    }

    pub fn changed_paths(&self) -> impl Iterator<Item = &Path> {
        [&self.path].into_iter().chain(&self.index_path)
    }

    /// Takes the items of the array out of `fields`, and leaves a null to keep its position.
    fn take_items(&self, fields: &mut Object) -> Option<Vec<Value>> {
        let (first, rest) = self.path.names().split_first()?;
        let value = rest.iter().try_fold(fields.get_mut(first)?, |value, name| match value {
            Value::Object(object) => object.get_mut(name),
            _ => None,
        })?;
        let is_filled = matches!(value, Value::Array(items) if !items.is_empty());
        if is_filled { operand::array(std::mem::take(value)).ok() } else { None }
    }

    /// For a document without items: says whether it goes on.
    fn pass_whole(&self, fields: &mut Object) -> bool {
        let is_empty = match self.path.get(fields) {
            None | Some(Value::Null) => true,
            Some(Value::Array(_)) => self.path.remove(fields).is_some(),
            Some(_) => false,
        };
        self.set_index(fields, Value::Null);
        self.keeps_empty || !is_empty
    }

    fn set_index(&self, fields: &mut Object, index: Value) {
        if let Some(path) = &self.index_path {
            path.set(fields, index);
        }
    }
}

/// One document on its way through a list of steps. An array is unwound an item at a time, so
/// memory does not grow with the number of results.
#[derive(Default)]
pub struct Flow {
    entering: Option<Row>,
    /// The innermost last.
    unwinding: Vec<Unwinding>,
}

struct Unwinding {
    step: usize,
    row: Row,
    items: std::iter::Enumerate<std::vec::IntoIter<Value>>,
}

impl Flow {
    pub fn of(row: Row) -> Self {
        Self { entering: Some(row), unwinding: Vec::new() }
    }

    pub fn next(&mut self, steps: &[Step], context: &Context) -> Result<Option<Row>> {
        while let Some((first_step, row)) = self.next_start(steps, context)? {
            if let Some(row) = self.run(steps, first_step, row, context)? {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    fn next_start(&mut self, steps: &[Step], context: &Context) -> Result<Option<(usize, Row)>> {
        if let Some(row) = self.entering.take() {
            return Ok(Some((0, row)));
        }
        let Some(Unwinding { step, row, items }) = self.unwinding.last_mut() else {
            return Ok(None);
        };
        check_deadline(context)?;
        let (step, Some((index, item)), Step::Unwind(unwind)) =
            (*step, items.next(), &steps[*step])
        else {
            unreachable!("only an $unwind with items left is kept")
        };
        let is_last = items.len() == 0;
        let mut row = if is_last { std::mem::take(row) } else { row.clone() };
        if is_last {
            self.unwinding.pop();
        }
        row.place.extend((index as u32).to_be_bytes());
        unwind.path.set(&mut row.fields, item);
        unwind.set_index(&mut row.fields, Value::Integer(index as i64));
        Ok(Some((step + 1, row)))
    }

    fn run(
        &mut self,
        steps: &[Step],
        first_step: usize,
        mut row: Row,
        context: &Context,
    ) -> Result<Option<Row>> {
        for (index, step) in steps.iter().enumerate().skip(first_step) {
            match step {
                Step::Match(filter) => {
                    if !filter.matches(&row.fields, context)? {
                        return Ok(None);
                    }
                }
                Step::Reshape(_, projection) => {
                    row.fields = projection.apply(row.fields, context)?;
                    check_growth(&row.fields, context.limits())?;
                }
                Step::Unwind(unwind) => {
                    if let Some(items) = unwind.take_items(&mut row.fields) {
                        let items = items.into_iter().enumerate();
                        self.unwinding.push(Unwinding { step: index, row, items });
                        return Ok(None);
                    }
                    if !unwind.pass_whole(&mut row.fields) {
                        return Ok(None);
                    }
                }
                Step::Rank(sort) => row.place = ranked(sort, &row, context)?,
            }
        }
        Ok(Some(row))
    }
}

/// The place that `sort` gives a row. Ties keep their order.
pub fn ranked(sort: &Sort, row: &Row, context: &Context) -> Result<Vec<u8>> {
    let mut place = sort.key(&row.fields, context)?;
    place.extend_from_slice(&row.place);
    Ok(place)
}

pub fn through<'a>(
    steps: impl AsRef<[Step]> + 'a,
    mut input: Rows<'a>,
    context: &Context,
) -> Rows<'a> {
    let (mut flow, context) = (Flow::default(), context.clone());
    rows_from(move || {
        loop {
            if let Some(row) = flow.next(steps.as_ref(), &context)? {
                return Ok(Some(row));
            }
            let Some(row) = input.next().transpose()? else { return Ok(None) };
            flow.entering = Some(row);
        }
    })
}
