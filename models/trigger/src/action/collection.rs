//! Reading and writing documents.

use plait_aggregate::operand::{self, Options};
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_document::{Collection, NewDocument, Reach, as_document};
use plait_query::{Context, Expression, Filter, Sort, Update};

use super::Event;
use crate::definition::Scope;
use crate::template::Template;

pub enum OnCollection {
    Lookup { selection: Selection, field: String },
    Insert { document: Expression },
    Update { selection: Selection, change: Change, reach: Reach, is_upsert: bool },
    Delete { selection: Selection, reach: Reach },
}

pub struct Selection {
    filter: Template,
    /// For `$expr` and for an update's pipeline, in which `$` means the other document.
    variables: Vec<(String, Expression)>,
}

pub enum Change {
    Operators(Template),
    Replacement(Expression),
}

impl Selection {
    /// Also returns a context that knows the variables by name.
    fn parse(options: &mut Options, scope: &Scope) -> Result<(Self, Context)> {
        let variables = options.optional("let", |named| scope.expressions(named))?;
        let variables = variables.unwrap_or_default();
        let declare = |context: Context, (name, _): &(String, _)| context.with_variable(name, None);
        let context = variables.iter().try_fold(scope.context.clone(), declare)?;
        let filter = options.required("filter", |filter| {
            let filter = Template::filter(filter, scope)?;
            Filter::parse(operand::object(filter.sample()?)?, &context).map(|_| filter)
        })?;
        Ok((Self { filter, variables }, context))
    }

    fn fill(&self, event: &Event) -> Result<(Filter, Context)> {
        let bind = |context: Context, (name, expression): &(String, Expression)| {
            context.with_variable(name, event.data(expression)?)
        };
        let context = self.variables.iter().try_fold(event.context.clone(), bind)?;
        Ok((Filter::parse(operand::object(self.filter.fill(event)?)?, &context)?, context))
    }
}

impl Change {
    fn parse(options: &mut Options, scope: &Scope, context: &Context) -> Result<Self> {
        let operators = options.optional("update", |update| {
            let update = Template::update(update, scope)?;
            Update::parse(update.sample()?, Vec::new(), context).map(|_| update)
        })?;
        match (operators, options.optional("replacement", |document| scope.expression(document))?) {
            (Some(operators), None) => Ok(Self::Operators(operators)),
            (None, Some(document)) => Ok(Self::Replacement(document)),
            _ => Err(Error::bad_request(r#"give either "update" or "replacement""#)),
        }
    }

    fn fill(&self, event: &Event, context: &Context) -> Result<Update> {
        match self {
            Self::Operators(operators) => {
                Update::parse(operators.fill(event)?, Vec::new(), context)
            }
            Self::Replacement(document) => Update::replacement(as_document(event.data(document)?)?),
        }
    }
}

fn flag(options: &mut Options, name: &str) -> Result<bool> {
    Ok(options.optional(name, operand::flag)?.unwrap_or(false))
}

fn reach(options: &mut Options) -> Result<Reach> {
    Ok(if flag(options, "many")? { Reach::All } else { Reach::First(Sort::default()) })
}

impl OnCollection {
    pub fn parse(verb: &str, options: &mut Options, scope: &mut Scope) -> Result<Self> {
        Ok(match verb {
            "lookup" => {
                let (selection, _) = Selection::parse(options, scope)?;
                Self::Lookup { selection, field: options.required("as", |name| scope.add(name))? }
            }
            "insert" => {
                Self::Insert { document: options.required("document", |it| scope.expression(it))? }
            }
            "update" => {
                let (selection, context) = Selection::parse(options, scope)?;
                let change = Change::parse(options, scope, &context)?;
                let (reach, is_upsert) = (reach(options)?, flag(options, "upsert")?);
                Self::Update { selection, change, reach, is_upsert }
            }
            "delete" => {
                let (selection, _) = Selection::parse(options, scope)?;
                Self::Delete { selection, reach: reach(options)? }
            }
            _ => {
                return Err(Error::bad_request(
                    "it needs a table: on a collection, update with $inc",
                ));
            }
        })
    }

    pub fn writes(&self) -> bool {
        !matches!(self, Self::Lookup { .. })
    }

    pub async fn run(
        &self,
        name: &str,
        event: &mut Event,
        transaction: &Transaction,
    ) -> Result<()> {
        let collection = Collection::open(transaction.clone(), name).await?;
        match self {
            Self::Lookup { selection, field } => {
                let (filter, context) = selection.fill(event)?;
                let found = collection.any_match(&filter, &context).await?;
                event.add(field, found.map(|document| document.parse()).transpose()?);
                Ok(())
            }
            Self::Insert { document } => {
                let documents = event.data(document)?;
                collection.insert(&NewDocument::list(documents, transaction.limits())?).await
            }
            Self::Update { selection, change, reach, is_upsert } => {
                let (filter, context) = selection.fill(event)?;
                let update = change.fill(event, &context)?;
                collection.update(&filter, &update, reach, *is_upsert, &context).await.map(drop)
            }
            Self::Delete { selection, reach } => {
                let (filter, context) = selection.fill(event)?;
                collection.delete(&filter, reach, &context).await.map(drop)
            }
        }
    }
}
