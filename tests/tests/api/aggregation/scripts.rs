//! Plays the scripts in `tests/pipelines/`. Each line is a command, a name and JSON:
//!
//! | Command | Does |
//! |---|---|
//! | `insert COLLECTION DOCUMENTS` | |
//! | `index COLLECTION DEFINITION` | |
//! | `row TABLE {"key", "cells"}` | |
//! | `run COLLECTION PIPELINE` | shows each result, or the refusal |
//!
//! A name starts with `@`, and stands for one that no other test has. `UPDATE_GOLDENFILES=1`
//! rewrites the expected output.

use std::error::Error;
use std::path::Path;

use goldenscript::{Command, Context};
use plait_tests::{Api, on_one_and_three};
use serde_json::Value;
use tokio::runtime::Handle;

struct Player {
    runtime: Handle,
    api: Api,
    prefix: String,
}

impl goldenscript::Runner for Player {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &Context) -> Result<String, Box<dyn Error>> {
        let line = command.name.replace('@', &self.prefix);
        let [verb, name, json] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return Err("expected a command, a name and JSON".into());
        };
        Ok(self.runtime.block_on(self.play(verb, name, json)).replace(&self.prefix, "@"))
    }
}

impl Player {
    async fn play(&self, verb: &str, name: &str, json: &str) -> String {
        let (api, collection) = (&self.api, format!("/v1/collections/{name}"));
        match verb {
            "insert" => api.post(&format!("{collection}/docs"), json).await.ok(),
            "index" => {
                api.put(&format!("{collection}/indexes/{}", api.name("by")), json).await.ok()
            }
            "row" => {
                let row: Value = serde_json::from_str(json).unwrap();
                let path = format!("/v1/tables/{name}/rows/{}", row["key"].as_str().unwrap());
                api.patch(&path, &row["cells"]).await.ok()
            }
            "run" => return self.show(&collection, json).await,
            other => panic!("unknown command {other}"),
        };
        String::new()
    }

    async fn show(&self, collection: &str, pipeline: &str) -> String {
        let body = format!(r#"{{"pipeline": {pipeline}}}"#);
        let reply = self.api.post(&format!("{collection}/aggregate"), body).await;
        if !reply.is_ok() {
            return format!("{} {}: {}", reply.status, reply.code(), reply.detail());
        }
        let page = reply.json();
        match &page["documents"].as_array().unwrap()[..] {
            [] if page["inserted"].is_null() => "nothing".into(),
            [] => format!("inserted {}, modified {}", page["inserted"], page["modified"]),
            documents => documents.iter().map(|document| format!("{document}\n")).collect(),
        }
    }
}

async fn play_script(api: Api, name: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("pipelines").join(name);
    let mut player = Player { runtime: Handle::current(), prefix: api.name("script") + "_", api };
    let play = move || goldenscript::run(&mut player, path);
    tokio::task::spawn_blocking(play).await.unwrap().unwrap();
}

macro_rules! scripts {
    ($($name:ident),*) => {$(
        async fn $name(api: Api) {
            play_script(api, stringify!($name)).await;
        }
        on_one_and_three!($name);
    )*};
}

scripts!(stages, group, lookup, graph_lookup, merge, refusals);
