//! Runs statements, and holds what lasts from one to the next.

use anyhow::{Context, Result, bail, ensure};
use futures::TryStreamExt;
use plait_client::{
    Client, Database, ErrorKind, Isolation, Model, Transaction, TransactionOptions,
};
use serde_json::json;

use crate::arguments::Arguments;
use crate::output::{Output, Rows, harmless};
use crate::pager::Pager;
use crate::split::{Language, Statement};
use crate::{documents, graphs, rdf, tables};

pub const COMMANDS: [&str; 10] =
    ["use", "list", "begin", "commit", "rollback", "more", "format", "help", "exit", "quit"];
pub const MODELS: [(&str, Model); 4] = [
    ("collection", Model::Collection),
    ("table", Model::Table),
    ("graph", Model::Graph),
    ("rdf", Model::Rdf),
];

pub struct Session {
    client: Client,
    target: Option<(Model, String)>,
    transaction: Option<Transaction>,
    listing: Option<Pager>,
    prefixes: rdf::Prefixes,
    pub output: Output,
    pub wants_exit: bool,
}

impl Session {
    pub fn new(client: Client, target: Option<(Model, String)>, output: Output) -> Self {
        let prefixes = rdf::Prefixes::default();
        Self {
            client,
            target,
            transaction: None,
            listing: None,
            prefixes,
            output,
            wants_exit: false,
        }
    }

    pub fn language_of(&self, first_word: &str) -> Language {
        match self.target {
            _ if COMMANDS.iter().any(|it| it.eq_ignore_ascii_case(first_word)) => Language::Command,
            Some((Model::Graph, _)) => Language::Cypher,
            Some((Model::Rdf, _)) => Language::Sparql,
            _ => Language::Command,
        }
    }

    /// A star says that a transaction is open.
    pub fn prompt(&self) -> String {
        let name = self.target.as_ref().map_or("plait", |(_, name)| name);
        format!("{:.30}{}> ", harmless(name), if self.transaction.is_some() { "*" } else { "" })
    }

    fn database(&self) -> Database {
        self.transaction.as_deref().unwrap_or(&self.client).clone()
    }

    pub async fn run(&mut self, Statement { text, language, .. }: &Statement) -> Result<()> {
        let (database, output) = (self.database(), &self.output);
        match (language, &self.target) {
            (Language::Cypher, Some((_, name))) => graphs::run(&database, output, name, text).await,
            (Language::Sparql, Some((_, name))) => {
                rdf::run(&database, output, name, text, &mut self.prefixes).await
            }
            _ => {
                let end = text.find(|letter: char| letter.is_whitespace() || "{[".contains(letter));
                let (word, rest) = text.split_at(end.unwrap_or(text.len()));
                self.command(&word.to_ascii_lowercase(), Arguments(rest)).await
            }
        }
    }

    async fn command(&mut self, command: &str, mut arguments: Arguments<'_>) -> Result<()> {
        match command {
            "use" => {
                let model = model(&arguments.word("the model")?)?;
                let name = arguments.word("the name")?;
                arguments.end()?;
                (self.target, self.listing) = (Some((model, name)), None);
                Ok(())
            }
            "format" => {
                let format = arguments.word("the format")?;
                arguments.end()?;
                ensure!(format == "table" || format == "json", "the format is table or json");
                self.output.json = format == "json";
                Ok(())
            }
            "list" => self.list(arguments).await,
            "begin" => self.begin(arguments).await,
            _ if COMMANDS.contains(&command) => {
                arguments.end()?;
                self.bare_command(command).await
            }
            _ => self.data_command(command, arguments).await,
        }
    }

    async fn bare_command(&mut self, command: &str) -> Result<()> {
        match command {
            "commit" => self.commit().await,
            "rollback" => {
                let transaction = self.transaction.take().context("no transaction is open")?;
                self.listing = None;
                transaction.rollback().await?;
                self.output.note("rolled back")
            }
            "more" => {
                let listing = self.listing.take().context("there is no more to show")?;
                self.listing = listing.print(&self.database(), &self.output).await?;
                Ok(())
            }
            "help" => self.output.text(include_str!("help.txt")),
            _ => {
                self.wants_exit = true;
                Ok(())
            }
        }
    }

    async fn data_command(&mut self, command: &str, arguments: Arguments<'_>) -> Result<()> {
        let (database, output) = (self.database(), &self.output);
        let listing = match &self.target {
            Some((Model::Collection, name)) => {
                documents::run(&database, output, name, command, arguments).await?
            }
            Some((Model::Table, name)) => {
                tables::run(&database, output, name, command, arguments).await?
            }
            _ => bail!("first say what it is about, as in: use collection people. See help"),
        };
        if let Some(listing) = listing {
            self.listing = None;
            self.listing = listing.print(&database, output).await?;
        }
        Ok(())
    }

    async fn list(&self, mut arguments: Arguments<'_>) -> Result<()> {
        let wanted = (!arguments.is_empty()).then(|| model(&arguments.word("the model")?));
        let (wanted, mut records) = (wanted.transpose()?, Vec::new());
        arguments.end()?;
        for (kind, model) in MODELS.into_iter().filter(|it| wanted.is_none_or(|one| one == it.1)) {
            let names: Vec<String> = self.database().list(model).try_collect().await?;
            records.extend(names.iter().map(|name| json!({ "model": kind, "name": name })));
        }
        self.output.counted(Rows::new(records))
    }

    async fn begin(&mut self, mut arguments: Arguments<'_>) -> Result<()> {
        ensure!(self.transaction.is_none(), "a transaction is already open");
        let mut options = TransactionOptions::new();
        while !arguments.is_empty() {
            options = match arguments.word("an option")?.to_ascii_lowercase().as_str() {
                "serializable" => options.isolation(Isolation::Serializable),
                "snapshot" => options.isolation(Isolation::Snapshot),
                "read_committed" => options.isolation(Isolation::ReadCommitted),
                "pessimistic" => options.pessimistic(),
                "read_only" => options.read_only(),
                other => bail!("begin has no option {other:.40}: see help"),
            };
        }
        let transaction = self.client.begin_with(options).await?;
        let note = format!("transaction {}", transaction.id());
        (self.transaction, self.listing) = (Some(transaction), None);
        self.output.note(&note)
    }

    async fn commit(&mut self) -> Result<()> {
        let outcome = self.transaction.as_ref().context("no transaction is open")?.commit().await;
        if let Err(error) = &outcome
            && matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::Unavailable)
        {
            bail!("{error}; it is safe to commit again");
        }
        (self.transaction, self.listing) = (None, None);
        self.output.note(&format!("committed at {}", outcome?))
    }

    /// Fails if a transaction was left open, whose writes would otherwise vanish without a word.
    pub async fn end(&mut self) -> Result<()> {
        let Some(transaction) = self.transaction.take() else { return Ok(()) };
        transaction.rollback().await.context("cannot roll back the open transaction")?;
        bail!("the input ended without a commit, so the transaction was rolled back")
    }
}

fn model(word: &str) -> Result<Model> {
    let singular = word.strip_suffix('s').unwrap_or(word);
    let found = MODELS.iter().find(|(name, _)| name.eq_ignore_ascii_case(singular));
    Ok(found.context("the model is collection, table, graph or rdf")?.1)
}
