//! Plays one scenario on a graph of its own. A step that is not understood fails it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::{Value as Json, json};

use crate::feature::{Scenario, Step};
use crate::notation::{Written, pair_up};

/// A status and a body.
type Reply = (u16, Json);
/// What the TCK counts: nodes, relationships, distinct labels and properties.
type State = BTreeMap<&'static str, BTreeSet<String>>;

/// `send` posts a body to `/cypher` of a graph that does not exist yet. `folder` holds `graphs/`.
pub async fn play(
    scenario: &Scenario,
    folder: &Path,
    send: impl AsyncFn(Json) -> Reply,
) -> Result<(), String> {
    let mut player = Player {
        send,
        parameters: json!({}),
        is_empty: true,
        before: State::new(),
        after: State::new(),
        reply: (0, Json::Null),
    };
    for step in &scenario.steps {
        player.step(step, folder).await.map_err(|cause| format!("{} {cause:.1500}", step.text))?;
    }
    Ok(())
}

struct Player<S> {
    send: S,
    parameters: Json,
    is_empty: bool,
    /// Around the query under test.
    before: State,
    after: State,
    reply: Reply,
}

impl<S: AsyncFn(Json) -> Reply> Player<S> {
    async fn step(&mut self, step: &Step, folder: &Path) -> Result<(), String> {
        let words: Vec<&str> = step.text.trim_end_matches(':').split(' ').collect();
        match words[..] {
            ["any", "graph"] | ["an", "empty", "graph"] => {}
            ["the", name, "graph"] => {
                let files =
                    folder.ancestors().map(|it| it.join(format!("graphs/{name}/{name}.cypher")));
                let script = files.into_iter().find_map(|file| std::fs::read_to_string(file).ok());
                self.set_up(&script.ok_or("is not in graphs/")?).await?;
            }
            ["having", "executed"] => self.set_up(&step.block).await?,
            ["parameters", "are"] => {
                let parameter =
                    |row: &Vec<String>| (row[0].clone(), Written::read(&row[1]).to_json());
                self.parameters = step.table.iter().map(parameter).collect();
            }
            ["executing", "query"] => {
                if !self.is_empty {
                    self.before = self.state().await?;
                }
                self.reply = self.run(&step.block).await;
                self.after = self.state().await?;
            }
            ["executing", "control", "query"] => self.reply = self.run(&step.block).await,
            ["the", "result", "should", ..] => self.check_result(step)?,
            ["no", "side", "effects"] | ["the", "side", "effects", ..] => {
                self.check_effects(&step.table)?
            }
            [_, class, "should", "be", "raised", "at", phase, .., reason] => {
                self.check_error(class, phase.trim_end_matches(':'), reason)?;
                self.check_effects(&[])?;
            }
            _ => return Err("cannot be played".into()),
        }
        Ok(())
    }

    async fn run(&self, statement: &str) -> Reply {
        (self.send)(json!({"statement": statement, "parameters": self.parameters})).await
    }

    async fn set_up(&mut self, statement: &str) -> Result<(), String> {
        self.is_empty = false;
        rows(&self.run(statement).await).map(drop)
    }

    async fn state(&self) -> Result<State, String> {
        let reply = self.run("MATCH (x) RETURN x UNION ALL MATCH ()-[x]->() RETURN x").await;
        let mut state = State::new();
        let mut add = |kind, item| state.entry(kind).or_default().insert(item);
        for entity in rows(&reply)?.iter().map(|row| &row[0]) {
            let kind = if entity["labels"].is_null() { "relationships" } else { "nodes" };
            add(kind, entity["elementId"].to_string());
            for label in entity["labels"].as_array().into_iter().flatten() {
                add("labels", label.to_string());
            }
            for (key, value) in entity["properties"].as_object().into_iter().flatten() {
                add("properties", format!("{kind} {} {key} {value}", entity["elementId"]));
            }
        }
        Ok(state)
    }

    fn check_result(&self, step: &Step) -> Result<(), String> {
        let (found, data) = (rows(&self.reply)?, &self.reply.1["data"]);
        let (fields, expected) = step.table.split_first().unzip();
        let read = |row: &Vec<String>| row.iter().map(|cell| Written::read(cell)).collect();
        let expected: Vec<Vec<Written>> = expected.unwrap_or_default().iter().map(read).collect();
        let lists_in_any_order = step.text.contains("ignoring element order");
        let is_row = |row: &Vec<Written>, found: &Json| {
            let found = found.as_array().map_or(&[][..], Vec::as_slice);
            pair_up(row, found, true, |cell, found| cell.is(found, lists_in_any_order))
        };
        let is_right = fields.is_none_or(|fields| data["fields"] == json!(fields))
            && pair_up(&expected, found, step.text.contains("in order"), is_row);
        if is_right { Ok(()) } else { Err(format!("{:?}, but it is {data}", step.table)) }
    }

    fn check_effects(&self, table: &[Vec<String>]) -> Result<(), String> {
        let mut found = BTreeMap::new();
        for (sign, from, without) in
            [('+', &self.after, &self.before), ('-', &self.before, &self.after)]
        {
            for (kind, items) in from {
                let count =
                    without.get(kind).map_or(items.len(), |it| items.difference(it).count());
                found.extend((count > 0).then(|| (format!("{sign}{kind}"), count.to_string())));
            }
        }
        let expected = table.iter().filter(|row| row[1] != "0");
        let expected: BTreeMap<_, _> =
            expected.map(|row| (row[0].clone(), row[1].clone())).collect();
        if found == expected {
            Ok(())
        } else {
            Err(format!("{expected:?}, but they are {found:?}"))
        }
    }

    /// An error before execution is a 400 with a position, and one during it a 409 or a 422.
    fn check_error(&self, class: &str, phase: &str, reason: &str) -> Result<(), String> {
        let (status, detail) = (self.reply.0, self.reply.1["detail"].as_str().unwrap_or_default());
        let is_on_time = match status {
            400 => phase != "runtime" && detail.contains("(line "),
            409 | 422 => phase != "compile",
            _ => false,
        };
        let start =
            if reason == "*" { format!("{class} (") } else { format!("{class} ({reason})") };
        if is_on_time && detail.starts_with(&start) {
            Ok(())
        } else {
            Err(format!("but got {status} {}", self.reply.1))
        }
    }
}

fn rows((status, body): &Reply) -> Result<&Vec<Json>, String> {
    body["data"]["values"]
        .as_array()
        .filter(|_| *status == 200)
        .ok_or_else(|| format!("but got {status} {body}"))
}
